// A list that sorts, pages and downloads.

import { askRows, request } from "../api.js";
import { button, element, failure, link, paragraph } from "../dom.js";
import * as view from "../view.js";
import * as words from "../words.js";

const PAGE = 50;
const [FIRST_ROWS, MOST_ROWS] = [500, 20000];
const compare = new Intl.Collator("en", { numeric: true }).compare;

export const rowsWanted = () => (view.current().has("more") ? MOST_ROWS : FIRST_ROWS);
export const remark = (rows) => rows.note && paragraph("amiss", words.sentence(rows.note));

// Each row has `parts`, and `choice` if it leads somewhere.
export const items = (rows) =>
  element(
    "ul",
    { className: "rows" },
    rows.map(({ parts, choice }) => {
      const row = choice ? link(choice, "row", parts) : element("div", { className: "row" }, parts);
      if (choice?.row && choice.row === view.get("row")) row.ariaCurrent = "true";
      return element("li", {}, row);
    }),
  );

async function download(target, question, parameters) {
  try {
    const answer = await request(question, [...parameters, ["format", "csv"], ["limit", MOST_ROWS]]);
    const href = URL.createObjectURL(await answer.blob());
    element("a", { href, download: `${question}.csv` }).click();
    URL.revokeObjectURL(href);
  } catch (error) {
    target.parentNode.after(failure(error));
  }
}

// `sorts` has a key for each order but the first, which is the collector's. Numbers go from the largest down.
export function paged(rows, rowOf, sorts, more = null) {
  const key = Object.hasOwn(sorts, view.get("sort")) && sorts[view.get("sort")];
  const order = (a, b) => (typeof key(a) === "number" ? key(b) - key(a) : compare(key(a), key(b)));
  const pages = Math.ceil(rows.length / PAGE);
  const page = Math.min(Math.max(parseInt(view.get("page"), 10) || 1, 1), pages);
  const shown = (key ? rows.toSorted(order) : rows).slice((page - 1) * PAGE, page * PAGE);
  const options = Object.keys(sorts).map((name) =>
    element("option", { defaultSelected: name === view.get("sort") }, name),
  );
  const turn = (text, to) =>
    pages > 1 && button(text, () => view.change({ page: to }), { disabled: to < 1 || to > pages });
  const place = `${(page - 1) * PAGE + 1} to ${(page - 1) * PAGE + shown.length} of ${rows.isCut ? "the first " : ""}${rows.length}`;
  return [
    paragraph(
      "bar",
      element(
        "label",
        {},
        "Sort by ",
        element("select", { onchange: ({ target }) => view.change({ sort: target.value, page: null }) }, options),
      ),
      turn("Previous", page - 1),
      element("span", { className: "note" }, place),
      turn("Next", page + 1),
      rows.isCut && rowsWanted() < MOST_ROWS && button("Fetch more", () => view.change({ more: 1 })),
      more,
    ),
    items(shown.map(rowOf)),
  ];
}

export async function listed({ question, parameters, rowOf, sorts, empty, onRows = null }) {
  const rows = await askRows(question, parameters, rowsWanted());
  onRows?.(rows);
  const csv = button("CSV", ({ target }) => download(target, question, parameters), {
    title: "Download these as a file",
  });
  return [remark(rows), rows.length ? paged(rows, rowOf, sorts, csv) : paragraph("empty", empty)];
}

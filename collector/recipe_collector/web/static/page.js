// Joins the URL, the collector, the map and the list.

import { ask, request, useToken } from "./api.js";
import { NetworkMap } from "./map.js";
import { TABS, element, showRows, suspectLabel } from "./rows.js";
import * as view from "./view.js";

const REFRESH_MS = 3000;
const TOPOLOGY_MS = 30000;
const ROWS = 200;
const MAP_ROWS = 20000;
const NO_CHOICE = { row: null, path: null, was: null, ends: null };
const AS_TEXT = ["ids", "text"];

const $ = (id) => document.getElementById(id);
const fields = [...$("filters").elements].filter((field) => field.name);
const tab = () => (Object.hasOwn(TABS, view.current().get("tab")) ? view.current().get("tab") : "flows");

let topology = null;
let topologyTime = 0;
let turn = 0;
let timer;

const nameOf = (id) => topology?.switches.find((one) => one.id === id)?.name ?? id;
const inAnyCase = (text) => topology?.switches.find((one) => one.name.toLowerCase() === text.toLowerCase());
const idOf = (text) =>
  text.startsWith("id:") ? text.slice(3) : (topology?.switches.find((one) => one.name === text) ?? inAnyCase(text))?.id ?? text;
const addressOf = (id) => (nameOf(id) === id || nameOf(id).startsWith("id:") ? `id:${id}` : nameOf(id));

const map =
  window.cytoscape &&
  new NetworkMap(
    $("map"),
    (id) => view.change({ ...NO_CHOICE, through: addressOf(id), link: null }),
    (link) => view.change({ ...NO_CHOICE, link: link.map((id) => `id:${id}`), through: null }),
  );

function say(id, text) {
  $(id).textContent = text ?? "";
  $(id).hidden = !text;
}

const button = (text, onclick) => element("button", { type: "button", onclick }, text);

function showChoice() {
  const now = view.current();
  const [link, ends, lit, was] = [now.getAll("link"), now.getAll("ends"), view.lit("path"), view.lit("was")];
  const actions = [];
  if (link.length === 2) {
    actions.push(button(`Link ${link.map((one) => nameOf(idOf(one))).join(" > ")} ✕`, () => view.change({ link: null })));
    actions.push(button("Other direction", () => view.change({ ...NO_CHOICE, link: link.toReversed() })));
  }
  if (ends.length === 2) {
    const between = { ...NO_CHOICE, tab: "paths", src: ends[0], dst: ends[1], through: null, link: null };
    actions.push(button("Shares between these two ends", () => view.change(between)));
  }
  const focused = [...$("chosen").children].indexOf(document.activeElement);
  $("chosen").replaceChildren(...actions);
  $("chosen").hidden = !actions.length;
  actions[focused]?.focus();
  map?.light(lit, was, now.has("through") && idOf(now.get("through")), link.map(idOf));
  const spelled = (path) => path.map(nameOf).join(" > ");
  const one = lit.length === 1 ? `Blue: ${spelled(lit[0])}.` : `Blue: ${lit.length} paths.`;
  $("legend").textContent = lit.length
    ? one + (was.length ? ` Dashed orange, before: ${spelled(was[0])}.` : "")
    : "A link's width shows its flows, and red that it loses packets. Click a switch or a link to list them.";
}

function showControls() {
  for (const field of fields) {
    if (field.type === "checkbox") field.checked = view.current().has(field.name);
    else field.value = view.current().get(field.name) ?? "";
  }
  for (const one of $("tabs").children) one.setAttribute("aria-current", one.dataset.tab === tab());
  $("download").hidden = ["decoders", "agents"].includes(tab());
}

function alertOn(name, remark) {
  const textContent = TABS[name].title + (remark ? ` (${remark})` : "");
  Object.assign($("tabs").querySelector(`[data-tab=${name}]`), { textContent, className: remark ? "silent" : "" });
}

async function load(mine) {
  if (!topology?.switches.length || Date.now() - topologyTime > TOPOLOGY_MS) {
    [topology, topologyTime] = [await ask("topology"), Date.now()];
    $("switches").replaceChildren(...topology.switches.map((one) => element("option", { value: one.name })));
  }
  const forMap = [...view.mapFilters(), AS_TEXT, ["limit", MAP_ROWS]];
  const [decoders, agents, blame, switches, links, asked] = await Promise.all([
    ask("decoders"),
    ask("agents", [["brief", true]]),
    ask("blame", [...view.lossFilters(), AS_TEXT, ["limit", ROWS]]).catch((error) => {
      if (tab() === "blame") throw error;
      return Object.assign([], { failed: true }); // A range that is too long for it must not hide the rest.
    }),
    ask("switches", forMap),
    ask("links", forMap),
    ["decoders", "agents", "blame"].includes(tab()) ? null : ask(tab(), [...view.rowFilters(tab()), AS_TEXT, ["limit", ROWS]]),
  ]);
  const looked = tab() === "blame" && !blame.length ? await ask("coverage", view.lossFilters()) : null;
  if (mine !== turn) return;
  const rows = asked ?? { decoders, agents, blame }[tab()];
  const amiss = agents.filter((one) => one.state === "silent" || one.shares_id || one.other_code).length;
  alertOn("agents", amiss && `${amiss} amiss`);
  const silent = decoders.filter((one) => one.silent).length;
  const offBeat = decoders.filter((one) => one.wrong_clock).length;
  alertOn("decoders", silent ? `${silent} silent` : offBeat && `${offBeat} with a wrong clock`);
  alertOn("blame", blame.failed ? "unknown" : blame.length);
  const drawn = map?.show(topology, switches, links, blame.map((one) => ({ ...one, label: suspectLabel(one) })));
  if (map) say("map-note", drawn ? "" : "No path yet. Run a decoder with --collector, or send a file of events.");
  showRows($("rows"), tab(), rows, view.current().get("row"), view.change);
  say("empty", rows.length ? "" : [TABS[tab()].empty, ...(looked?.seen ?? []), ...(looked?.unseen ?? [])].join("\n"));
  $("count").textContent = rows.length === ROWS ? `The first ${ROWS}` : `${rows.length} in all`;
  showChoice();
}

async function refresh() {
  const [mine, start] = [++turn, performance.now()];
  clearTimeout(timer);
  try {
    await load(mine);
    if (mine !== turn) return;
    say("error", "");
    $("login").hidden = true;
  } catch (error) {
    if (mine !== turn) return;
    say("error", error.message);
    $("login").hidden = error.status !== 401;
  }
  // A store that is slow to answer is asked less often.
  if (!view.current().has("paused")) timer = setTimeout(tick, Math.max(REFRESH_MS, 4 * (performance.now() - start)));
}

function tick() {
  if (document.hidden || $("rows").matches(":active")) timer = setTimeout(tick, REFRESH_MS);
  else refresh();
}

function applyFilters(event) {
  event.preventDefault();
  const values = fields.map((field) => [field.name, field.type === "checkbox" ? (field.checked ? "1" : null) : field.value.trim()]);
  view.change(Object.fromEntries(values));
}

async function download() {
  try {
    const answer = await request(tab(), [...view.rowFilters(tab()), ["format", "csv"], ["limit", MAP_ROWS]]);
    const href = URL.createObjectURL(await answer.blob());
    element("a", { href, download: `${tab()}.csv` }).click();
    URL.revokeObjectURL(href);
  } catch (error) {
    say("error", error.message);
  }
}

for (const [name, { title }] of Object.entries(TABS)) {
  $("tabs").append(button(title, () => view.change({ tab: name })));
  $("tabs").lastChild.dataset.tab = name;
}
$("filters").addEventListener("submit", applyFilters);
$("filters").addEventListener("change", (event) => event.target.type !== "text" && applyFilters(event));
$("clear").onclick = () => view.change(Object.fromEntries([...view.current().keys()].map((key) => [key, null])));
$("download").onclick = download;
$("login").onsubmit = (event) => {
  event.preventDefault();
  useToken(event.target.token.value.trim().replace(/[^!-~]/g, "?"));
  event.target.reset();
  refresh();
};
$("rows").addEventListener("keydown", (event) => {
  const item = event.target.closest("li");
  const next = { ArrowDown: item?.nextElementSibling, ArrowUp: item?.previousElementSibling }[event.key];
  if (next) event.preventDefault(), next.firstChild.focus();
});
addEventListener("keydown", (event) => event.key === "Escape" && view.change(NO_CHOICE));
for (const name of ["viewchange", "popstate"]) addEventListener(name, () => (showControls(), showChoice(), refresh()));

if (!map) say("map-note", "This installation lacks the graph library. Install it again with an npm registry in reach.");
showControls();
refresh();

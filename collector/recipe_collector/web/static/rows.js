// The list beside the map. Whatever comes from the collector goes in as text.

import { spell } from "./view.js";

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== null));
  return made;
}

const line = (className, ...parts) =>
  element("span", { className: `line ${className}` }, ...parts.map((part) => element("span", {}, String(part))));
const hops = (path, names) => (path ?? []).map((hop, place) => names?.[place] ?? hop ?? "?").join(" > ");
const when = (time) => {
  const moment = new Date(time);
  return moment.toDateString() === new Date().toDateString() ? moment.toLocaleTimeString() : moment.toLocaleString();
};
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const flows = (count) => `${count.toLocaleString()} flow${count === 1 ? "" : "s"}`;
const end = (address, port) => (address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`);

function flowRow(event) {
  const ends = event.proto === "icmp" ? [event.src, event.dst] : [end(event.src, event.sport), end(event.dst, event.dport)];
  const paths = event.event === "multipath" ? event.paths : [event];
  const label = (one) => (one === event ? "" : `${percent(one.share)} `) + (event.event === "decoded" ? "provisional: " : "");
  return {
    parts: [
      line("", `${event.proto} ${ends.join(" → ")}`, when(event.time)),
      event.previous ? line("was", `was ${hops(event.previous, event.previous_names)}`) : null,
      ...paths.slice(0, 16).map((one) => line("hops", label(one) + hops(one.path, one.names))),
    ],
    choice: {
      row: `${event.time} ${event.sport} ${event.dport}`,
      path: paths.slice(0, 64).map((one) => spell(one.path)),
      was: event.previous ? spell(event.previous) : null,
      ends: [event.src, event.dst],
    },
  };
}

const volume = (row) =>
  row.packets === null ? null : line("note", `${row.packets.toLocaleString()} packets, ${row.bytes.toLocaleString()} bytes`);

const pathRow = (row) => ({
  parts: [
    line("", hops(row.path, row.names), `${flows(row.flows)}, ${percent(row.share)}`),
    volume(row),
    element("meter", { value: row.share, title: "Its share between its first and last switch" }),
  ],
  choice: { row: spell(row.path), path: spell(row.path), was: null, ends: null },
});

const linkRow = (row) => ({
  parts: [line("", hops(row.link, row.names), flows(row.flows)), volume(row)],
  choice: { tab: "flows", link: row.link.map((id) => `id:${id}`), through: null },
});

const rate = (share) => `${+(100 * share).toPrecision(2)}%`;
function period(row) {
  const start = when(row.since) + (row.start_seen ? "" : " or earlier");
  return row.ongoing ? `since ${start}` : `from ${start} to ${when(row.last_seen)}${row.ongoing === null ? " or later" : ""}`;
}
export const suspectLabel = (row) => `${row.symptom} ${period(row)}`;

const sampleLine = (one) =>
  line("note", `${end(one.src, one.sport)} → ${end(one.dst, one.dport)}` + (one.path ? `, by ${hops(one.path, one.names)}` : ""));

function grounds(row) {
  const range = (row.interval_now ?? row.interval).map(rate).join(" to ");
  if (row.source === "inference") return `${range}; odds of 10^${Math.round(row.evidence)}`;
  const by = { counts: "counted at both ends", drops: "told by the switch", paths: "seen in the flows' paths" }[row.source];
  return row.lost ? `${row.lost.toLocaleString()} packets, ${by}` : by;
}

const dropRow = (row) => ({
  parts: [
    line(row.unusual ? "suspect" : "", `${row.name ?? row.switch}: ${row.reason.replace("_", " ")}`, `${row.packets.toLocaleString()} packets`),
    line("note", [row.port && `in by ${row.port}`, row.out_port && `out by ${row.out_port}`, row.kernel_reason].filter(Boolean).join(", "), when(row.last)),
    ...row.flows.slice(0, 3).map(sampleLine),
  ],
});

const agentRow = (row) => ({
  parts: [
    line(row.state === "silent" ? "silent" : "", `${row.agent} is ${row.state}`, when(row.last)),
    row.shares_id ? line("was", "another switch has its ID") : null,
    row.other_code ? line("was", "its code differs from the others'") : null,
    row.drops_unknown ? line("was", `it cannot tell what it drops: ${row.drops_unknown}`) : null,
  ],
});

const suspectRow = (row) => ({
  parts: [
    line("suspect", `${row.suspect} ${row.symptom}`, period(row)),
    line("", row.check),
    line("note", `${grounds(row)}; hurts at least ${flows(row.lossy_flows)}`),
    row.alike.length ? line("was", `${row.kind === "loop" ? "The loop also has" : "The paths cannot tell it from"} ${row.alike_suspects.join(", ")}`) : null,
    ...row.hurt.map(sampleLine),
  ],
  choice: {
    tab: "flows",
    link: row.place === "link" ? row.link.map((id) => `id:${id}`) : null,
    through: row.place === "switch" ? `id:${row.switch}` : null,
  },
});

const decoderRow = (row) => ({
  parts: [
    line(row.silent ? "silent" : "", row.decoder + (row.silent ? " is silent" : ""), when(row.last)),
    row.dropped ? line("was", `its spool dropped ${row.dropped} events`) : null,
    row.wrong_clock ? line("was", `its clock is ${Math.abs(Math.round(row.clock_offset))} s ${row.clock_offset > 0 ? "ahead" : "behind"}`) : null,
  ],
});

export const TABS = {
  flows: { title: "Flows", row: flowRow, empty: "No flow matches. Widen the time range, or clear the filters." },
  changes: { title: "Changes", row: flowRow, empty: "No flow that matches has changed its path." },
  paths: { title: "Paths", row: pathRow, empty: "No path matches." },
  links: { title: "Links", row: linkRow, empty: "No flow that matches has crossed a link." },
  blame: { title: "Losses", row: suspectRow, empty: "No link or switch is to blame." },
  drops: { title: "Drops", row: dropRow, empty: "No switch has told of a drop. This needs agents with a collector in their files." },
  agents: { title: "Agents", row: agentRow, empty: "No agent has reported. Give its file a collector." },
  decoders: { title: "Decoders", row: decoderRow, empty: "No decoder has called. Run one with --collector." },
};

export function showRows(list, tab, rows, chosen, choose) {
  const focused = list.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  const items = rows.map(TABS[tab].row).map(({ parts, choice }) => {
    if (!choice) return element("li", {}, element("div", { className: "row" }, ...parts));
    const button = element("button", { className: "row", type: "button", onclick: () => choose(choice) }, ...parts);
    button.dataset.key = choice.row ?? choice.link?.join() ?? choice.through;
    if (choice.row) button.setAttribute("aria-pressed", choice.row === chosen);
    return element("li", {}, button);
  });
  list.replaceChildren(...items);
  [...list.querySelectorAll("button")].find((one) => one.dataset.key === focused)?.focus({ preventScroll: true });
}

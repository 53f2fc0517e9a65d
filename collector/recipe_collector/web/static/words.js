// Numbers and paths as a reader wants them. What is not known is said to be so.

const UNKNOWN = "unknown";
const FAULTS = {
  black_hole: "black hole",
  mtu: "MTU hole",
  queue: "full queue",
  filter: "a rule drops",
  no_route: "no route",
};
const scaled = (value, units) => {
  const step = Math.min(Math.max(Math.floor(Math.log10(value || 1) / 3), 0), units.length - 1);
  return `${+(value / 1000 ** step).toPrecision(3)}${units[step]}`;
};

export const count = (number, thing) =>
  `${number.toLocaleString("en")} ${thing}${number === 1 ? "" : thing.endsWith("ch") ? "es" : "s"}`;
export const short = (number) => scaled(number, ["", "k", "M", "G"]);
export const percent = (share) => (share === null ? UNKNOWN : `${+(100 * share).toPrecision(2)}%`);
export const fault = (kind, loss) => (kind === "loss" ? `${percent(loss)} loss` : (FAULTS[kind] ?? kind));
export const duration = (seconds) => (seconds === null ? UNKNOWN : scaled(seconds * 1e6, [" µs", " ms", " s"]));
export const rate = (bits) => scaled(bits, [" b/s", " kb/s", " Mb/s", " Gb/s", " Tb/s"]);
export const size = (bytes) => scaled(bytes, [" B", " kB", " MB", " GB", " TB", " PB"]);
export const hops = (path, names) => (path ?? []).map((hop, place) => names?.[place] ?? hop ?? "?").join(" > ");
export const plain = (name) => name.replaceAll("_", " ");
export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
export const some = (names) => names.slice(0, 5).join(", ") + (names.length > 5 ? ` and ${names.length - 5} more` : "");

const end = (address, port) => (address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`);
export const ends = (flow) =>
  (flow.proto === "icmp" ? [flow.src, flow.dst] : [end(flow.src, flow.sport), end(flow.dst, flow.dport)]).join(" → ");

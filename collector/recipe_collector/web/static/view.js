// What is shown lives in the URL, so that a view can be shared, and Back works.

const TIME = ["since", "until"];
const RANGE = [...TIME, "src", "dst", "port", "proto", "provisional"];
const PLACE = ["through", "link"];

export const current = () => new URLSearchParams(location.search);

// A value of null removes the key, and an array repeats it.
export function change(values) {
  const view = current();
  for (const [key, value] of Object.entries(values)) {
    view.delete(key);
    for (const one of [value ?? []].flat()) if (one !== "") view.append(key, one);
  }
  if (view.toString() !== current().toString()) history.pushState(null, "", `?${view}`);
  dispatchEvent(new Event("viewchange"));
}

// The page shows local times, so a time of day that is typed into it is local too.
function zoned(text) {
  if (!/^((today|yesterday) )?\d{1,2}(:\d\d){1,2}$/i.test(text)) return text;
  const minutes = -new Date().getTimezoneOffset();
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  return `${text}${minutes < 0 ? "-" : "+"}${two(Math.abs(minutes) / 60)}:${two(Math.abs(minutes) % 60)}`;
}

const pick = (keys) =>
  [...current()].filter(([key]) => keys.includes(key)).map(([key, text]) => [key, TIME.includes(key) ? zoned(text) : text]);

// The map keeps the whole network in sight when a switch or link is chosen.
export const mapFilters = () => pick([...RANGE, "active"]);
export const lossFilters = () => pick(TIME);
export const rowFilters = (tab) =>
  pick({ blame: TIME, drops: [...TIME, ...PLACE], changes: [...RANGE, ...PLACE] }[tab] ?? [...RANGE, ...PLACE, "active"]);

// Paths to light up, as lists of IDs.
export const lit = (key) => current().getAll(key).map((path) => path.split("-"));
export const spell = (path) => path.join("-");

// One time zone for all that the page shows and reads. The collector is only ever given UTC.

import * as view from "./view.js";

export const LOCAL_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const UNITS = { days: 86400, hours: 3600, minutes: 60 };
const formats = new Map();

function formatIn(timeZone) {
  const two = "2-digit";
  /** @type {Intl.DateTimeFormatOptions} */
  const parts = { year: "numeric", month: two, day: two, hour: two, minute: two, second: two, hourCycle: "h23" };
  if (!formats.has(timeZone)) formats.set(timeZone, new Intl.DateTimeFormat("en", { timeZone, ...parts }));
  return formats.get(timeZone);
}

export function zone() {
  try {
    return formatIn(view.get("zone") ?? LOCAL_ZONE) && (view.get("zone") ?? LOCAL_ZONE);
  } catch {
    return LOCAL_ZONE;
  }
}

// Like 2026-03-01T14:02:00, as a clock in the zone reads.
export function wallClock(time) {
  const at = Object.fromEntries(
    formatIn(zone())
      .formatToParts(new Date(time))
      .map((part) => [part.type, part.value]),
  );
  return `${at.year}-${at.month}-${at.day}T${at.hour}:${at.minute}:${at.second}`;
}

// The second round mends a first guess that lay across a change of the clocks.
export function fromWallClock(text) {
  const read = Date.parse(`${text}Z`);
  const guess = (time) => read - (Date.parse(`${wallClock(time)}Z`) - time);
  return new Date(guess(guess(read))).toISOString();
}

export function when(time) {
  const [date, clock] = wallClock(time).split("T");
  return wallClock(Date.now()).startsWith(date) ? clock : `${date} ${clock}`;
}

export function ago(time) {
  const seconds = Math.max((Date.now() - Date.parse(time)) / 1000, 0);
  const [unit, size] = Object.entries(UNITS).find(([, size]) => seconds >= 2 * size) ?? [];
  return size ? `${Math.floor(seconds / size)} ${unit} ago` : "a moment ago";
}

// What a link's colour and width say. Level 0 recedes; a link without a level has no figure.

import * as words from "./words.js";

const LOSS_STEPS = [1e-5, 1e-3, 1e-2];
const rankedAt = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(share * values.length)];

// Each gives the column of the map's answer, and from the known values the three steps between the levels.
export const SCALES = {
  loss: { figure: () => "loss", steps: () => LOSS_STEPS, spell: () => words.percent },
  load: {
    figure: (links) => (links.bytes ? "bytes" : "flows"),
    steps: (values) =>
      [0.75, 0.9, 0.97].map((share, level) =>
        Math.max(rankedAt(values, share), (1.1 + level / 10) * rankedAt(values, 0.5), 1),
      ),
    spell: (links) => (links.bytes ? words.size : (flows) => words.count(Math.ceil(flows), "flow")),
  },
  delay: {
    figure: () => "delay",
    steps: (values) => [2, 5, 20].map((times) => times * rankedAt(values, 0.5)),
    spell: () => words.duration,
  },
};

export const WIDTHS = [1, 2, 3.2, 4.6];
export const levelOf = (value, steps) => (value === null ? -1 : steps.filter((step) => value >= step).length);
export const colourOfLevel = (level) => (level > 0 ? `level-${level}` : "quiet");

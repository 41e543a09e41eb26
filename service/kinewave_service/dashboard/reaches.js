// Success rate, time to target and path efficiency: how they are shown, and how they rank.

import { setText, syncList } from "./dom.js";
import { number, percent } from "./format.js";

const MEASURES = [
  { id: "success_rate", label: "success rate", text: percent, meaning: "The share of reaches that ended at the target" },
  {
    id: "time_to_target_s",
    label: "time to target",
    text: (seconds) => (seconds === null ? "–" : `${number(seconds, 2)} s`),
    meaning: "From the target's appearance to the cursor's last arrival. A failure counts for its whole time",
    lowerIsBetter: true,
  },
  { id: "path_efficiency", label: "path efficiency", text: percent, meaning: "The straight distance over the distance travelled" },
  { id: "trials", label: "reaches", text: number, meaning: "How many were scored. Assisted ones are not" },
];

export function showReaches(list, reaches) {
  syncList(list, "pair-template", MEASURES, (node, { id, label, text, meaning }) => {
    node.title = meaning;
    setText(node.firstElementChild, label);
    setText(node.lastElementChild, text(reaches[id]));
  });
}

/** Put the best by this measure first, and those with no score last. With no measure, keep the order. */
export function ranked(items, id) {
  const measure = MEASURES.find((one) => one.id === id);
  if (!measure) return items;
  const cost = ({ performance }) => (performance[id] === null ? Infinity : performance[id] * (measure.lowerIsBetter ? 1 : -1));
  return [...items].sort((one, other) => cost(one) - cost(other) || other.performance.trials - one.performance.trials);
}

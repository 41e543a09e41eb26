// Latency percentiles and counters.

import { $, setText, syncList } from "./dom.js";
import { number } from "./format.js";

const MAIN = new Set([
  "events", "bins", "messages", "late_events", "rejected_messages", "missing_messages", "stalls", "engine_restarts",
]);

function showPairs(id, pairs) {
  const items = pairs.map(([name, value]) => ({ id: name, value }));
  syncList($(id), "pair-template", items, (node, item) => {
    setText(node.firstElementChild, item.id.replaceAll("_", " "));
    setText(node.lastElementChild, number(item.value, item.id === "pace" ? 2 : 0));
  });
}

export function render({ status, channels }) {
  if (!status) return;
  const counters = Object.entries(status.counters);
  const rate = channels.reduce((sum, channel) => sum + (channel.rate_hz ?? 0), 0);
  showPairs("latency", Object.entries(status.latency_us));
  showPairs("counters", [["pace", status.pace], ["events a second", rate], ...counters.filter(([name]) => MAIN.has(name))]);
  showPairs("other-counters", counters.filter(([name]) => !MAIN.has(name)));
}

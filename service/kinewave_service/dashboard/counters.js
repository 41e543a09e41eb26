// Latency percentiles, counters and the last refusal. A fault counter that is not zero is never folded away.

import { $, setText, showText, syncList } from "./dom.js";
import { count, duration, number } from "./format.js";

const MAIN = new Set([
  "events", "bins", "messages", "late_events", "rejected_messages", "missing_messages", "stalls", "engine_restarts",
]);
const ORDINARY = new Set(["events", "bins", "messages", "segments", "streams", "speed_limited_bins"]);

const isFault = ([name, value]) => value > 0 && !ORDINARY.has(name);

function showPairs(id, pairs, faults = []) {
  const items = pairs.map(([name, value]) => ({ id: name, value }));
  syncList($(id), "pair-template", items, (node, item) => {
    node.classList.toggle("fault", faults.includes(item.id));
    setText(node.firstElementChild, item.id.replaceAll("_", " "));
    setText(node.lastElementChild, number(item.value, item.id === "pace" ? 2 : 0));
  });
}

export function render({ status, channels }) {
  if (!status) return;
  const { last_refusal: refusal } = status;
  const counters = Object.entries(status.counters);
  const faults = counters.filter(isFault).map(([name]) => name);
  const isShown = ([name]) => MAIN.has(name) || faults.includes(name);
  const rate = channels.reduce((sum, channel) => sum + (channel.rate_hz ?? 0), 0);
  showPairs("latency", Object.entries(status.latency_us));
  showPairs("counters", [["pace", status.pace], ["events a second", rate], ...counters.filter(isShown)], faults);
  showPairs("other-counters", counters.filter((pair) => !isShown(pair)));
  showText($("faults"), faults.length && `▲ ${count(faults.length, "fault counter")}`);
  showText($("refusal"), refusal && `Last refusal, ${duration(refusal.seconds_ago)} ago: ${refusal.message}`);
}

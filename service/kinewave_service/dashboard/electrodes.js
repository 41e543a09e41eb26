// The grid of electrodes, and the offer to drop those that are unhealthy.

import { act } from "./actions.js";
import { request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { count, number } from "./format.js";
import { store } from "./store.js";
import { pathsOf, showPath } from "./waveforms.js";

const MARKS = { silent: "○", noisy: "▲", shifted: "◆" };
const SHADED_SHARE = 0.9; // One noisy electrode must not make the rest look pale.
const grid = $("electrodes");
const isUsed = (channel) => channel.in_model || !store.status.model;
const isHarmful = (channel) => channel.enabled && !channel.left_out && isUsed(channel) && channel.health in MARKS;
// An electrode that has gone silent still has its last snippets.
const pathOf = ({ id, rate_hz }) => (rate_hz === 0 ? "" : pathsOf(store.waveforms).get(id));
const isBinnedOnly = () => store.channels.some(({ binned }) => binned !== null) && !store.channels.some(({ rate_hz }) => rate_hz);
const brief = (value) => (value === null ? "–" : String(Number(value.toPrecision(3))));
let inspected = null;

function describe(channel) {
  const trained = (value, digits) => (value === null ? "" : ` (trained ${number(value, digits)})`);
  return [
    `Electrode ${channel.id}`,
    { ok: "as in training", unknown: "" }[channel.health] ?? channel.health,
    !isBinnedOnly() && `${number(channel.rate_hz, 1)} Hz${trained(channel.trained_rate_hz, 1)}`,
    channel.binned !== null &&
      `binned value ${brief(channel.binned)}${channel.trained_binned === null ? "" : ` (trained ${brief(channel.trained_binned)})`}`,
    channel.size !== null && `size ${number(channel.size, 1)}${trained(channel.trained_size, 1)}`,
    !channel.enabled && (channel.automatic ? "dropped automatically" : "switched off"),
    channel.left_out && "left out until it recovers",
    !isUsed(channel) && "not used by the model",
  ].filter(Boolean).join(", ");
}

function renderInspected() {
  const channel = store.channels.find(({ id }) => id === inspected);
  $("inspected").hidden = !channel || isBinnedOnly();
  showPath($("inspected"), channel && pathOf(channel));
  setText($("electrode-detail"), channel ? describe(channel) : "");
}

function inspect({ target }) {
  const node = target.closest(".electrode");
  if (node) inspected = Number(node.dataset.id);
  renderInspected();
}

export function render({ channels, status, settings }) {
  const [key, show, what] = isBinnedOnly() ? ["binned", brief, "and its mean binned value"] : ["rate_hz", number, "its rate in Hz and its recent waveforms, all on one scale"];
  const levels = channels.map((channel) => Math.abs(channel[key] ?? 0)).sort((one, other) => one - other);
  const highest = levels[Math.floor(SHADED_SHARE * levels.length)] || 1;
  setText($("tile-key"), what);
  syncList(grid, "electrode-template", channels, (node, channel) => {
    setText(node.querySelector("b"), `${MARKS[channel.health] ?? ""} ${channel.id}`.trim());
    setText(node.querySelector("span"), show(channel[key]));
    showPath(node, pathOf(channel));
    node.setAttribute("aria-label", describe(channel));
    node.setAttribute("aria-checked", channel.enabled);
    node.dataset.faulty = channel.health in MARKS;
    node.dataset.used = isUsed(channel);
    node.style.setProperty("--level", Math.min(1, Math.abs(channel[key] ?? 0) / highest).toFixed(1));
    node.onclick = () =>
      act("switch the electrode", () => request("PUT", `/channels/${channel.id}`, { enabled: !channel.enabled }));
  });
  if (channels.length && !grid.querySelector("[tabindex='0']")) grid.firstElementChild.tabIndex = 0;
  const on = channels.filter(({ enabled }) => enabled).length;
  setText($("electrode-summary"), channels.length ? `${on} of ${channels.length} on` : "");
  const faults = Object.keys(MARKS).map((fault) => [channels.filter(({ health }) => health === fault).length, fault]);
  setText($("electrode-faults"), faults.filter(([some]) => some).map((pair) => pair.join(" ")).join(", "));
  renderInspected();

  const harmful = channels.filter(isHarmful).length;
  $("unhealthy").hidden = !harmful;
  $("drop-always").hidden = !status?.model || settings.auto_drop;
  const unhealthy = count(harmful, "unhealthy electrode");
  setText($("unhealthy-text"), status?.model ? `The model uses ${unhealthy}.` : `Found ${unhealthy}. Check the connections.`);
}

// One by one: replacing the whole set would keep those that were dropped automatically from coming back.
$("drop").onclick = () =>
  act("drop the electrodes", async () => {
    for (const { id } of (await request("GET", "/channels")).filter(isHarmful)) {
      await request("PUT", `/channels/${id}`, { enabled: false });
    }
  });
$("drop-always").onclick = () => act("set auto-drop", () => request("PATCH", "/settings", { auto_drop: true }));

for (const event of ["focusin", "pointerover"]) grid.addEventListener(event, inspect);

// The grid is one tab stop, and the arrow keys move within it.
grid.addEventListener("focusin", ({ target }) => {
  for (const node of grid.children) node.tabIndex = node === target ? 0 : -1;
});
grid.onkeydown = (event) => {
  const columns = getComputedStyle(grid).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
  if (!step) return;
  event.preventDefault();
  grid.children[[...grid.children].indexOf(event.target) + step]?.focus();
};

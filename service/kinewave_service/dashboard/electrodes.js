// The grid of electrodes, and the offer to drop those that are unhealthy.

import { act } from "./actions.js";
import { request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { number } from "./format.js";

const MARKS = { silent: "○", noisy: "▲", shifted: "◆" };
const grid = $("electrodes");
const isHarmful = (channel) => channel.enabled && !channel.left_out && channel.in_model && channel.health in MARKS;

function describe(channel) {
  const trained = (value, digits) => (value === null ? "" : ` (trained ${number(value, digits)})`);
  return [
    `Electrode ${channel.id}: ${channel.health}`,
    `${number(channel.rate_hz, 1)} Hz${trained(channel.trained_rate_hz, 1)}`,
    channel.size !== null && `size ${number(channel.size, 1)}${trained(channel.trained_size, 1)}`,
    !channel.enabled && (channel.automatic ? "dropped automatically" : "switched off"),
    channel.left_out && "left out until it recovers",
    !channel.in_model && "not used by the model",
  ].filter(Boolean).join(", ");
}

export function render({ channels, status, settings }) {
  const highest = Math.max(1, ...channels.filter(({ health }) => health !== "noisy").map(({ rate_hz }) => rate_hz ?? 0));
  syncList(grid, "electrode-template", channels, (node, channel) => {
    setText(node.firstElementChild, `${MARKS[channel.health] ?? ""} ${channel.id}`.trim());
    setText(node.lastElementChild, `${number(channel.rate_hz)} Hz`);
    node.title = describe(channel);
    node.setAttribute("aria-checked", channel.enabled);
    node.dataset.faulty = channel.health in MARKS;
    node.dataset.used = channel.in_model || !status.model;
    node.style.setProperty("--level", Math.min(1, (channel.rate_hz ?? 0) / highest).toFixed(1));
    if (node === document.activeElement) setText($("electrode-detail"), node.title);
    node.onclick = () =>
      act("switch the electrode", () => request("PUT", `/channels/${channel.id}`, { enabled: !channel.enabled }));
  });
  if (channels.length && !grid.querySelector("[tabindex='0']")) grid.firstElementChild.tabIndex = 0;
  const on = channels.filter(({ enabled }) => enabled).length;
  setText($("electrode-summary"), channels.length ? `${on} of ${channels.length} on` : "");

  const harmful = channels.filter(isHarmful).length;
  $("unhealthy").hidden = !harmful;
  $("drop-always").hidden = Boolean(settings?.auto_drop);
  setText($("unhealthy-text"), `The model uses ${harmful} unhealthy electrode${harmful === 1 ? "" : "s"}.`);
}

// One by one: replacing the whole set would keep those that were dropped automatically from coming back.
$("drop").onclick = () =>
  act("drop the electrodes", async () => {
    for (const { id } of (await request("GET", "/channels")).filter(isHarmful)) {
      await request("PUT", `/channels/${id}`, { enabled: false });
    }
  });
$("drop-always").onclick = () => act("set auto-drop", () => request("PATCH", "/settings", { auto_drop: true }));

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

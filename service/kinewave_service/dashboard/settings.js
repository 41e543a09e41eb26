// The settings form. A field that has been edited is left alone until it is applied.

import { act, onSubmit } from "./actions.js";
import { request } from "./api.js";
import { $, setText, syncList } from "./dom.js";
import { readNumber } from "./numbers.js";
import { ask, withdraw } from "./question.js";
import { store } from "./store.js";

const overTwofold = (from, to) => to > 2 * from || from > 2 * to;
const IS_LARGE = {
  gain: overTwofold,
  axis_gains: overTwofold,
  stall_ms: overTwofold,
  speed_limit: (from, to) => from !== null && (to === null ? !store.settings.auto_limit : overTwofold(from, to)),
  speed_exponent: (from, to) => Math.abs(to - from) > 0.5,
  smoothing_ms: (from, to) => Math.abs(to - from) > 200,
};

const form = $("settings");
const inputs = () => [...form.querySelectorAll("input")];
const edited = new Set();
const labelOf = (input) => input.closest("label").querySelector("span").textContent;
const axisOf = (input) => Number(input.closest("label").dataset.id);
const asText = (value) => (value === null ? "" : String(Number(value.toPrecision(6))));
const inForce = (input) => (input.name === "axis_gains" ? (store.settings.axis_gains[axisOf(input)] ?? 1) : store.settings[input.name]);

function typed(input) {
  if (input.type === "checkbox") return input.checked;
  const text = input.value.trim();
  try {
    return !text && input.placeholder ? null : readNumber(text, labelOf(input));
  } catch (error) {
    input.setAttribute("aria-invalid", true);
    input.focus();
    throw error;
  }
}

function showEdited() {
  $("apply").disabled = $("unsaved").hidden = !edited.size;
}

export function render({ settings, status, models }) {
  if (!settings) return;
  const model = models.find(({ id }) => id === status.model);
  const length = Math.max(model?.outputs.length ?? 2, settings.axis_gains.length);
  syncList($("axis-gains"), "axis-template", Array.from({ length }, (_, id) => ({ id })), (label, { id }) =>
    setText(label.querySelector("span"), `Axis ${"xyz"[id] ?? id + 1} gain`),
  );
  setText($("speed-unit"), model?.units ? `${model.units}${model.target === "position" ? "/s" : ""}` : "units/s");
  const ownLimit = settings.speed_limit === null ? "the model's" : `model's ${Number(settings.speed_limit.toPrecision(3))}`;
  form.speed_limit.placeholder = settings.auto_limit ? ownLimit : settings.speed_limit === null ? "none" : "the model's";
  for (const input of edited) if (!input.isConnected) edited.delete(input);
  for (const input of inputs().filter((one) => !edited.has(one))) {
    const value = input.name === "speed_limit" && settings.auto_limit ? null : inForce(input);
    if (input.type === "checkbox") input.checked = value;
    else if (input.value !== asText(value)) input.value = asText(value);
  }
  showEdited();
}

function bodyOf(values) {
  const body = Object.fromEntries([...values].map(([input, value]) => [input.name, value]));
  if ("axis_gains" in body) {
    body.axis_gains = inputs().filter(({ name }) => name === "axis_gains").map((input) => values.get(input) ?? inForce(input));
  }
  // An empty limit goes back to the model's own: the page offers no way to have none.
  return body.speed_limit === null ? { ...body, auto_limit: true } : body;
}

function withLabels(message) {
  const labels = new Map([...inputs().map((input) => [input.name, labelOf(input)]), ["axis_gains", "An axis gain"]]);
  return message.replace(/(?<=^|; )\w+/g, (word) => labels.get(word) ?? word);
}

async function apply() {
  withdraw();
  const values = new Map([...edited].map((input) => [input, typed(input)]));
  const jumps = [...values]
    .filter(([input, value]) => IS_LARGE[input.name]?.(inForce(input), value))
    .map(([input, value]) => `${labelOf(input)} from ${asText(inForce(input))} to ${value ?? "the model's own"}`);
  if (jumps.length && !(await ask(`That is a large change: ${jumps.join("; ")}.`, "Change it"))) return;
  const sent = [...edited].map((input) => [input, input.value, input.checked]);
  await request("PATCH", "/settings", bodyOf(values)).catch((error) => {
    throw new Error(withLabels(error.message));
  });
  for (const [input, value, checked] of sent) if (input.value === value && input.checked === checked) edited.delete(input);
}

form.oninput = ({ target }) => {
  withdraw();
  target.removeAttribute("aria-invalid");
  edited.add(target);
  showEdited();
};
onSubmit(form, () => act("change the settings", apply));

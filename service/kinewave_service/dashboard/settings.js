// The settings form. A field that has been edited is left alone until it is applied.

import { act, onSubmit } from "./actions.js";
import { request } from "./api.js";
import { $ } from "./dom.js";

const inputs = [...$("settings").querySelectorAll("input")];
const edited = new Set();

function valueOf(input) {
  if (input.type === "checkbox") return input.checked;
  return input.value === "" ? null : input.valueAsNumber;
}

function showEdited() {
  $("apply").disabled = $("unsaved").hidden = !edited.size;
}

export function render({ settings }) {
  if (!settings) return;
  for (const input of inputs.filter((one) => !edited.has(one) && valueOf(one) !== settings[one.name])) {
    if (input.type === "checkbox") input.checked = settings[input.name];
    else input.value = settings[input.name] ?? "";
  }
}

$("settings").oninput = ({ target }) => {
  edited.add(target);
  showEdited();
};

onSubmit($("settings"), () =>
  act("change the settings", async () => {
    const change = Object.fromEntries([...edited].map((input) => [input.name, valueOf(input)]));
    // An empty limit goes back to the model's own: the page offers no way to have none.
    await request("PATCH", "/settings", change.speed_limit === null ? { ...change, auto_limit: true } : change);
    for (const input of edited) if (valueOf(input) === change[input.name]) edited.delete(input);
    showEdited();
  }),
);

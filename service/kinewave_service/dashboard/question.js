// Ask before a risky step. The browser's own dialogs would block Stop for as long as they were open.

import { $, setText } from "./dom.js";

let answer = () => {};

/** Take back the open question, if there is one, as though the answer were no. */
export const withdraw = () => answer(false);

/** Resolve to whether the user pressed the button that is labelled `yes`. */
export function ask(question, yes) {
  withdraw();
  const asker = document.activeElement;
  setText($("question-text"), question);
  setText($("question-yes"), yes);
  $("question").hidden = false;
  $("question-no").focus();
  return new Promise((resolve) => {
    answer = (agreed) => {
      if ($("question").contains(document.activeElement)) asker.focus();
      $("question").hidden = true;
      resolve(agreed);
    };
  });
}

$("question-yes").onclick = () => answer(true);
$("question-no").onclick = withdraw;

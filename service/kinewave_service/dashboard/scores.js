// Offline scores in words, each with what it was measured against.

import { number } from "./format.js";

const TRUTHS = { intention: "the intention that the targets imply", velocity: "the recorded velocity", position: "the recorded position" };

/** Describe a stored model's held-out score, and that of basic counts if it is given. */
export function heldOut({ r2, against, doubts }, basic = null) {
  if (r2 === null) return "";
  if (doubts.some((doubt) => doubt.startsWith("a decoder moved the cursor"))) return "No score: its block has no truth to score against";
  return `Held-out R² ${number(r2, 2)} against ${TRUTHS[against]}${basic === null ? "" : `; basic counts score ${number(basic, 2)}`}`;
}

export function shadowScores({ bins, r2, active_r2, agreement, decoder_driven, pointing, active_pointing }) {
  if (!bins) return "No bins yet.";
  const pair = (own, active) => `${number(own, 2)}, active model ${number(active, 2)}`;
  return [
    decoder_driven && "The active model is moving the cursor, so there is no truth for R².",
    pointing !== null && `Pointing at the target (1 is straight at it): ${pair(pointing, active_pointing)}.`,
    r2 !== null && `R² against the rig's movement: ${pair(r2, active_r2)}.`,
    `Likeness to the active model, which is not accuracy: ${number(agreement, 2)}.`,
    `Over ${number(bins)} bins.`,
  ].filter(Boolean).join(" ");
}

// Read a number as people type it, with a decimal point or a decimal comma.

const DECIMAL = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const MAYBE_THOUSANDS = /^[+-]?[1-9]\d{0,2},\d{3}$/;

/** Return the number, or throw an error that says what to type in the field of this label. */
export function readNumber(text, label) {
  if (MAYBE_THOUSANDS.test(text)) {
    const [whole, decimal] = ["", "."].map((mark) => Number(text.replace(",", mark)));
    throw new Error(`${label} “${text}” could mean ${decimal} or ${whole}. Type one of those.`);
  }
  const value = DECIMAL.test(text) ? Number(text.replace(",", ".")) : NaN;
  if (!Number.isFinite(value)) {
    throw new Error(`${label} needs one number, such as 0.8 or 0,8, with no unit${text && `, not “${text}”`}.`);
  }
  if (value < 0) throw new Error(`${label} cannot be negative.`);
  return value;
}

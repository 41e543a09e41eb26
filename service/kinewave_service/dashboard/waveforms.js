// Each electrode's recent snippets as an SVG path, all on one scale so that their sizes compare.

const FITTING_SHARE = 0.9; // One noisy electrode must not flatten the rest.

let traced = { waveforms: null, paths: new Map() };

function pathOf(snippets, limit) {
  const points = (snippet) =>
    snippet.map((value, at) => `${((100 * at) / Math.max(snippet.length - 1, 1)).toFixed(1)},${((-50 * value) / limit).toFixed(1)}`);
  return snippets.map((snippet) => `M${points(snippet).join(" ")}`).join("");
}

/** Return a map from electrode to path, for a view box of 0 -50 100 100. */
export function pathsOf(waveforms) {
  if (traced.waveforms === waveforms) return traced.paths;
  const peaks = Object.values(waveforms).map((own) => Math.max(...own.flat().map(Math.abs))).sort((one, other) => one - other);
  const limit = peaks[Math.floor(FITTING_SHARE * peaks.length)] || 1;
  traced = { waveforms, paths: new Map(Object.entries(waveforms).map(([id, own]) => [Number(id), pathOf(own, limit)])) };
  return traced.paths;
}

export function showPath(holder, path = "") {
  const node = holder.querySelector("path");
  if (node.getAttribute("d") !== path) node.setAttribute("d", path);
}

// Update the page in place, so that a poll never takes away a click, the focus or a selection.

export const $ = (id) => document.getElementById(id);

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Show a node with this text, or hide it if there is none. */
export function showText(node, text) {
  node.hidden = !text;
  setText(node, text || "");
}

/** Keep one child of `parent` for each item, made from a template and matched by the item's `id`. */
export function syncList(parent, template, items, update) {
  const old = new Map([...parent.children].map((node) => [node.dataset.id, node]));
  const wanted = new Set(items.map((item) => String(item.id)));
  for (const [id, node] of old) if (!wanted.has(id)) node.remove();
  items.forEach((item, index) => {
    const node = old.get(String(item.id)) ?? $(template).content.firstElementChild.cloneNode(true);
    node.dataset.id = item.id;
    update(node, item);
    if (parent.children[index] !== node) parent.insertBefore(node, parent.children[index] ?? null);
  });
}

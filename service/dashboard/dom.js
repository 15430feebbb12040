// Builds and updates elements. Strings only ever become text nodes or attributes, never markup.

const SVG = "http://www.w3.org/2000/svg";

/** `element("a.button", {href}, "text", child)`. Children that are null or false are left out. */
export function element(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  return complete(node, parts);
}

export function svgElement(tag, ...parts) {
  return complete(document.createElementNS(SVG, tag), parts);
}

function complete(node, parts) {
  const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice("on".length), value);
    else if (isPresent(value)) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...asNodes(parts));
  return node;
}

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}

function asNodes(children) {
  return children
    .flat(Infinity)
    .filter(isPresent)
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

/**
 * Makes `parent` look as if it held `children`, but keeps the nodes that are there, so that focus,
 * selection and a click in progress survive a refresh. Listeners of new nodes are not carried over.
 */
export function fill(parent, ...children) {
  const wanted = asNodes(children);
  wanted.forEach((fresh, place) => {
    const held = parent.childNodes[place];
    if (!held) parent.append(fresh);
    else if (held.nodeName !== fresh.nodeName) held.replaceWith(fresh);
    else if (!held.isEqualNode(fresh)) copyInto(held, fresh);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function copyInto(held, fresh) {
  if (held instanceof Text) {
    held.data = fresh.data;
    return;
  }
  for (const name of held.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) held.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) held.setAttribute(name, value);
  fill(held, [...fresh.childNodes]);
}

/** Makes these very nodes the children of `parent`, in order, and keeps the focus. */
export function arrange(parent, nodes) {
  const focused = document.activeElement;
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  if (focused !== document.activeElement) focused?.focus({ preventScroll: true });
}

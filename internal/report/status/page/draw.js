// Drawing changes only the nodes that differ, so the reader keeps focus, selection
// and open details. Devices choose their own names, so strings go in as text,
// never as HTML.

export const byId = (id) => document.getElementById(id);

// el describes an element. Its children are elements, strings, or false for none.
export const el = (tag, className, ...children) => ({ tag, className, children });

// keyed tells an element from its siblings, wherever it moves among them.
export const keyed = (key, element) => ({ ...element, key });

export const dim = (...parts) => el("div", "dim", parts.filter((part) => part).join(" · "));
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const details = (title, children) => el("details", "", el("summary", "", title), ...children);

// atMost describes the first items, and counts the rest.
export function atMost(limit, items, describe, tag = "div") {
  const rest = items.length - limit;
  return [...items.slice(0, limit).map(describe), rest > 0 && el(tag, "none", `and ${rest} more`)];
}

const keys = new WeakMap();

export function draw(parent, children) {
  const former = new Map([...parent.childNodes].map((node) => [keys.get(node), node]));
  const nodes = children.flatMap((child, place) => {
    if (!child) return [];
    const key = child.key === undefined ? `${place} ${child.tag}` : `key ${child.key}`;
    const node = former.get(key) ?? (child.tag ? document.createElement(child.tag) : new Text());
    former.delete(key);
    keys.set(node, key);
    update(node, child);
    return [node];
  });
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  arrange(parent, nodes);
}

function update(node, child) {
  if (!child.tag) {
    if (node.data !== child) node.data = child;
    return;
  }
  if (node.className !== child.className) node.className = child.className;
  draw(node, child.children);
}

// A node that is moved loses focus and selection, so others move around it.
function arrange(parent, nodes) {
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || (isAhead(node, next) && isInUse(node))) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

const isAhead = (node, next) => node.isConnected && next?.compareDocumentPosition(node) & Node.DOCUMENT_POSITION_FOLLOWING;
const isInUse = (node) => node.contains(document.activeElement) || node.contains(getSelection().anchorNode);

// inPlace keeps what the reader looks at where it is, while change adds or removes
// things above. Not every browser does that by itself.
export function inPlace(change) {
  const top = (node) => node.getBoundingClientRect().top;
  const isInView = (node) => node.getBoundingClientRect().bottom > 0 && top(node) < innerHeight;
  const inView = scrollY > 0 ? [...document.querySelectorAll("main li, main h2, input")].filter(isInView) : [];
  const anchors = [...inView.filter(isInUse), ...inView].map((node) => ({ node, was: top(node) }));
  change();
  const anchor = anchors.find(({ node }) => node.isConnected);
  if (anchor && top(anchor.node) !== anchor.was) scrollBy(0, top(anchor.node) - anchor.was);
}

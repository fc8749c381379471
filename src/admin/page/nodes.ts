/** The page is built as nodes whose text is set, so nothing that it is sent is ever read as markup. */

/** What is empty, `false` or `undefined` is left out, so that a condition can stand in a list. */
export type Child = Node | string | false | undefined | ReadonlyArray<Child>

const fill = <E extends Element>(node: E, child: Child): E => {
  if (typeof child === "string" || child instanceof Node) node.append(child)
  else if (child) for (const each of child) fill(node, each)
  return node
}

export const h = (tag: string, className: string, ...children: ReadonlyArray<Child>): HTMLElement =>
  fill(Object.assign(document.createElement(tag), { className }), children)

export const svg = (tag: string, attributes: Record<string, string | number>, children?: Child): SVGElement => {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value))
  return fill(node, children)
}

/** A node with an id stays the same node from one refresh to the next, wherever it moves. */
export const identified = (id: string, node: HTMLElement): HTMLElement => Object.assign(node, { id })

export const button = (id: string, text: string, onclick: () => unknown): HTMLElement =>
  Object.assign(h("button", "", text), { id, onclick })

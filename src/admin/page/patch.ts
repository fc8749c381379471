/** Brings the page in line with fresh nodes by the smallest changes, so that the focus and the selection survive. */

/** Nodes of one sort are paired in their order. */
const sortOf = (node: Node): string =>
  node instanceof Element ? node.id || `${node.nodeName} ${node.classList[0] ?? ""}` : node.nodeName

/** Moving such a node would cost it the focus or the selection. */
const isInUse = (node: Node): boolean => {
  const selection = getSelection()
  return node.contains(document.activeElement) || (selection?.type === "Range" && selection.containsNode(node, true))
}

const patchText = (old: Text, fresh: string): void => {
  const { data } = old
  if (data === fresh) return
  const shorter = Math.min(data.length, fresh.length)
  let [start, end] = [0, 0]
  while (start < shorter && data[start] === fresh[start]) start++
  while (start + end < shorter && data.at(-1 - end) === fresh.at(-1 - end)) end++
  old.replaceData(start, data.length - start - end, fresh.slice(start, fresh.length - end))
}

const patch = (old: ChildNode, fresh: ChildNode): ChildNode => {
  if (old instanceof Text) patchText(old, fresh.textContent ?? "")
  if (!(old instanceof Element && fresh instanceof Element)) return old
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name)
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value)
  if (old instanceof HTMLElement && fresh instanceof HTMLElement) old.onclick = fresh.onclick
  patchChildren(old, [...fresh.childNodes])
  return old
}

const patchChildren = (parent: Element, fresh: ReadonlyArray<ChildNode>): void => {
  const spare = new Map<string, Array<ChildNode>>()
  for (const node of parent.childNodes) spare.set(sortOf(node), [...(spare.get(sortOf(node)) ?? []), node])
  const wanted = fresh.map((node) => {
    const old = spare.get(sortOf(node))?.shift()
    return old === undefined ? node : patch(old, node)
  })
  for (const node of [...spare.values()].flat()) node.remove()
  let next = parent.firstChild
  for (const node of wanted) {
    if (node !== next && !(node.parentNode === parent && isInUse(node))) parent.insertBefore(node, next)
    else {
      // Those that it has overtaken are put behind it when their turn comes.
      while (next !== node) {
        const overtaken = next!
        next = overtaken.nextSibling
        overtaken.remove()
      }
      next = node.nextSibling
    }
  }
}

export const show = (id: string, nodes: ReadonlyArray<Element>): void =>
  patchChildren(document.getElementById(id)!, nodes)

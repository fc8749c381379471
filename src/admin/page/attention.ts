/** What the operator is busy with. A refresh changes its figures, but leaves it where it is. */

const selected = (): Element | null | undefined => {
  const selection = getSelection()
  const node = selection?.type === "Range" ? selection.anchorNode : null
  return node instanceof Element ? node : node?.parentElement
}

/** The rows of keys that have the pointer, the focus or the selection, by their ids. */
export const keysInUse = (): ReadonlyArray<string> => {
  const rows = [document.querySelector(".key:hover"), document.activeElement, selected()]
  return [...new Set(rows.flatMap((node) => node?.closest(".key")?.id ?? []))]
}

/** A click leaves the focus behind for good, so only the keyboard's counts. */
export const isBusy = (): boolean =>
  document.querySelector("section:hover, section :focus-visible") !== null || Boolean(selected()?.closest("section"))

/** In the order in which they are on the page now, and the new ones last. */
export const asShown = <Item>(items: ReadonlyArray<Item>, idOf: (item: Item) => string): ReadonlyArray<Item> => {
  const place = (item: Item): number => {
    const node = document.getElementById(idOf(item))
    return node === null ? Number.MAX_SAFE_INTEGER : [...node.parentElement!.children].indexOf(node)
  }
  return items
    .map((item) => ({ item, at: place(item) }))
    .toSorted((a, b) => a.at - b.at)
    .map(({ item }) => item)
}

/** Where the page cannot scroll far enough, it gets the room for that until the pointer leaves. */
const makeRoom = (side: "paddingTop" | "paddingBottom", pixels: number): void => {
  const { style } = document.querySelector("main")!
  style[side] = `${(parseFloat(style[side]) || 0) + pixels}px`
}

/** What is above a row can grow or shrink. Scrolling by as much keeps the row under the pointer. */
export const keepingPlace = (change: () => void): void => {
  const row = document.querySelector(".row:hover")
  if (row === null) {
    if (!isBusy()) document.querySelector("main")!.removeAttribute("style")
    return change()
  }
  const { top } = row.getBoundingClientRect()
  const shift = (): number => (row.isConnected ? Math.round(row.getBoundingClientRect().top - top) : 0)
  change()
  scrollBy(0, shift())
  const rest = shift()
  if (rest < 0) makeRoom("paddingTop", -rest)
  if (rest <= 0) return
  makeRoom("paddingBottom", rest + Math.max(0, innerHeight - document.body.offsetHeight))
  scrollBy(0, rest)
}

/** A button that has done its work gives way to another, which takes over the focus. */
export const keepingFocus = (change: () => void): void => {
  const focused = document.activeElement
  const row = focused?.closest(".row, .pager")
  change()
  if (!(focused instanceof HTMLElement) || document.activeElement === focused) return
  const heir = focused.isConnected ? focused : row?.querySelector("button")
  heir?.focus({ preventScroll: true })
}

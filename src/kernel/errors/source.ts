/** Who raised a rejection or reported an event. */
export interface Source {
  readonly pipeline?: string
  readonly strategy: string
}

export const nameOf = ({ pipeline, strategy }: Source): string =>
  pipeline === undefined ? `"${strategy}"` : `"${strategy}" in pipeline "${pipeline}"`

/** The type of a pipeline, from the types of its parts. */
import type { Built, Types, TypesOf } from "../call/types.ts"

interface Nothing {
  raises: never
  needs: never
  in: unknown
  err: unknown
  yields: never
  removes: never
}

/** `Outer` around `Inner`. An error that `Inner` removes need not suit `Outer`. */
interface Around<Inner extends Types, Outer extends Types> {
  raises: Exclude<Inner["raises"], Outer["removes"]> | Outer["raises"]
  needs: Inner["needs"] | Outer["needs"]
  in: Inner["in"] & Outer["in"]
  err: Inner["err"] & (Outer["err"] | Inner["removes"])
  yields: Inner["yields"] | Outer["yields"]
  removes: Inner["removes"] | Outer["removes"]
}

/** Evaluates each field now, so that a long list does not nest deeper with each part. */
type Flat<T extends Types> = [T["raises"], T["needs"], T["in"], T["err"], T["yields"], T["removes"]] extends [
  infer Raises,
  infer Needs,
  infer In,
  infer Err,
  infer Yields,
  infer Removes
]
  ? { raises: Raises; needs: Needs; in: In; err: Err; yields: Yields; removes: Removes }
  : never

type Common<T extends Types, Field extends keyof Types> = (
  T extends unknown ? (value: T[Field]) => void : never
) extends (value: infer All) => void
  ? All
  : never

/** A part that is one of several may add what any of them adds, but accepts and removes only what all of them do. */
type OneOf<T extends Types> = Flat<{
  raises: T["raises"]
  needs: T["needs"]
  in: Common<T, "in">
  err: Common<T, "err">
  yields: T["yields"]
  removes: Common<T, "removes">
}>

export type PartTypes<P> = OneOf<Extract<TypesOf<Built<P>>, Types>>

/** A list of unknown length may hold any of its members or none, so it surely removes nothing. */
type AnyOf<T extends Types> = Omit<T, "removes"> & { removes: never }

export type Fold<Parts extends ReadonlyArray<unknown>, Inner extends Types = Nothing> = Parts extends readonly []
  ? Inner
  : Parts extends readonly [infer First, ...infer Rest]
    ? Fold<Rest, Flat<Around<Inner, PartTypes<First>>>>
    : Flat<Around<Inner, AnyOf<PartTypes<Parts[number]>>>>

/** `unknown` if each part accepts what the parts before it add, and else a type that says what it does not. */
export type Fits<Parts extends ReadonlyArray<unknown>, Inner extends Types = Nothing> = Parts extends readonly [
  infer First,
  ...infer Rest
]
  ? [Inner["raises"], Inner["yields"]] extends [PartTypes<First>["err"], PartTypes<First>["in"]]
    ? Fits<Rest, Flat<Around<Inner, PartTypes<First>>>>
    : {
        readonly "a part's callbacks do not accept what the parts before it add":
          | Exclude<Inner["raises"], PartTypes<First>["err"]>
          | Exclude<Inner["yields"], PartTypes<First>["in"]>
      }
  : unknown

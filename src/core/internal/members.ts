/** A whole service behind one strategy. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { erased } from "../../kernel/call/ambient.ts"
import type { Strategy, Substituted, Types } from "../../kernel/call/types.ts"
import { protectStream } from "./stream.ts"

type ProtectedResult<Result, T extends Types> =
  Result extends Effect.Effect<infer A, infer E, infer R>
    ? Effect.Effect<A | T["yields"], Exclude<E, T["removes"]> | T["raises"], R | T["needs"]>
    : Result extends Stream.Stream<infer A, infer E, infer R>
      ? Substituted<A, E | T["raises"], R | T["needs"], T["yields"]>
      : Result

type Runnable<A = unknown, E = unknown> = Effect.Effect<A, E, unknown> | Stream.Stream<A, E, unknown>

type UnlessAny<A> = 0 extends 1 & A ? never : A

type ResultOf<Member> = Member extends Runnable
  ? Member
  : Member extends (...args: never) => infer Result
    ? UnlessAny<Result>
    : never

type ProtectedMember<Member, T extends Types> = Member extends Runnable
  ? ProtectedResult<Member, T>
  : Member extends (...args: infer Args) => infer Result
    ? [Extract<UnlessAny<Result>, Runnable>] extends [never]
      ? Member
      : (...args: Args) => ProtectedResult<Result, T>
    : Member

export type ProtectedMembers<Service, T extends Types> = {
  [Name in keyof Service]: 0 extends 1 & Service[Name] ? Service[Name] : ProtectedMember<Service[Name], T>
}

type Unfit<Service, T extends Types> = {
  [Name in keyof Service]-?: Extract<ResultOf<UnlessAny<Service[Name]>>, Runnable> extends Runnable<T["in"], T["err"]>
    ? never
    : Name
}[keyof Service]

/** `unknown` if the strategy accepts what each member gives, and else a type that names those that it does not. */
export type FitsMembers<Service, T extends Types> = [Unfit<Service, T>] extends [never]
  ? unknown
  : { readonly "the strategy's callbacks do not accept what these members give": Unfit<Service, T> }

/** Its own and those that it inherits, as an instance of a class does. */
const namesOf = (service: object | null): ReadonlyArray<string | symbol> =>
  service === null || service === Object.prototype
    ? []
    : [...Reflect.ownKeys(service), ...namesOf(Object.getPrototypeOf(service))].filter((name) => name !== "constructor")

/** Each member is read from the service when it is used, and runs on it, so the service's calls to itself are not protected twice. */
export const protectMembers = (service: object, strategy: Strategy): object => {
  const protectedService = Object.create(Object.getPrototypeOf(service))
  for (const name of new Set(namesOf(service))) {
    const named = typeof name === "string" && name !== "" ? strategy.with({ operation: name }) : strategy
    const protect = (result: unknown): unknown => {
      if (Effect.isEffect(result)) return named(erased(result))
      return Stream.isStream(result) ? protectStream(result as Stream.Stream<unknown>, { strategy: named }) : result
    }
    const wrap = (member: unknown): unknown =>
      typeof member !== "function" || Effect.isEffect(member)
        ? protect(member)
        : new Proxy(member, { apply: (method, _, args) => protect(Reflect.apply(method, service, args)) })
    let known: readonly [member: unknown, wrapped: unknown] | undefined
    Object.defineProperty(protectedService, name, {
      enumerable: Object.prototype.propertyIsEnumerable.call(service, name),
      configurable: true,
      get: () => {
        const member: unknown = Reflect.get(service, name)
        if (known === undefined || known[0] !== member) known = [member, wrap(member)]
        return known[1]
      },
      set: (value: unknown) => {
        Reflect.set(service, name, value)
      }
    })
  }
  return protectedService
}

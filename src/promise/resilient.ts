/** The method decorator. */
import * as Hash from "effect/Hash"
import { invalid } from "../kernel/options.ts"
import type { ExecuteOptions, Guard } from "./Guard.ts"
import type { MethodOptions } from "./internal/runner.ts"

type Method<A> = (...args: Array<never>) => Promise<A>

/** The method must return a promise that can also hold what the guard yields in its place. */
type Holding<M extends Method<unknown>, Yields> = [Yields] extends [Awaited<ReturnType<M>>] ? unknown : never

interface Decorator<In, Yields> {
  <M extends Method<In>>(method: M & Holding<M, Yields>, context: ClassMethodDecoratorContext): M
  <M extends Method<In>>(
    target: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<M> & Holding<M, Yields>
  ): TypedPropertyDescriptor<M>
}

/** What the `reflect-metadata` package adds to `Reflect`. */
interface Metadata {
  getOwnMetadataKeys?(target: object): ReadonlyArray<unknown>
  getOwnMetadata(key: unknown, target: object): unknown
  defineMetadata(key: unknown, value: unknown, target: object): void
}

/** Frameworks keep a route's guards and paths on the method itself, so a wrapper without them would drop a check. */
const standingInFor = <F extends object>(method: object, wrapper: F): F => {
  const { prototype: _, ...own } = Object.getOwnPropertyDescriptors(method)
  Object.defineProperties(wrapper, own)
  const reflect = Reflect as object as Metadata
  for (const key of reflect.getOwnMetadataKeys?.(method) ?? []) {
    reflect.defineMetadata(key, reflect.getOwnMetadata(key, method), wrapper)
  }
  return wrapper
}

const classNames = new WeakMap<object, string>()

/** Two modules may have classes of one name, and minified ones often do. The source tells them apart, alike in every process. */
const nameOf = (type: Function): string => {
  if (!classNames.has(type))
    classNames.set(type, `${type.name}#${(Hash.string(Function.prototype.toString.call(type)) >>> 0).toString(36)}`)
  return classNames.get(type)!
}

/** The class of `this` in an instance method or a static one. */
const classOf = (self: unknown): string | undefined => {
  if (typeof self === "function") return `static ${nameOf(self)}`
  const type = (self as object | undefined)?.constructor
  return typeof type === "function" ? nameOf(type) : undefined
}

/**
 * Runs an async method, instance or static, through a guard, under standard decorators and `experimentalDecorators`.
 * The call's `operation` is the method's name. `options` may be a function of the method's arguments, to pick a `key`
 * or a `signal` from them.
 *
 * ```ts
 * import { Retry } from "effect-resilience"
 * import { Guard, resilient } from "effect-resilience/promise"
 *
 * class Users {
 *   @resilient(Guard.make(Retry.make()))
 *   async find(id: number) {
 *     return `user ${id}`
 *   }
 * }
 *
 * console.log(await new Users().find(1)) // user 1
 * ```
 */
export const resilient = <In, Yields>(
  guard: Guard<In, Yields>,
  options?: ExecuteOptions | ((...args: Array<never>) => ExecuteOptions)
): Decorator<In, Yields> => {
  const wrap = (method: unknown, name: string | symbol): Method<unknown> => {
    if (typeof method !== "function") throw invalid("@resilient", String(name), method, "a method")
    const operation = String(name)
    const guarded = async function (this: unknown, ...args: Array<never>): Promise<unknown> {
      const call = typeof options === "function" ? options(...args) : options
      const all: MethodOptions = call?.operation === undefined ? { ...call, operation, owner: classOf(this) } : call
      return guard.execute((): Promise<In> => method.apply(this, args), all)
    }
    return standingInFor(method, guarded)
  }
  const decorator = (
    target: unknown,
    context: DecoratorContext | string | symbol,
    descriptor?: PropertyDescriptor
  ): unknown =>
    typeof context === "object"
      ? wrap(context.kind === "method" ? target : undefined, context.name ?? "a class")
      : { ...descriptor, value: wrap(descriptor?.value, context) }
  // One function serves both calling conventions.
  return decorator as Decorator<In, Yields>
}

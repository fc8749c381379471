import { Controller, Get, Module, UseGuards } from "@nestjs/common"
import { NestFactory } from "@nestjs/core"
import { Retry } from "effect-resilience"
import { Guard, resilient } from "effect-resilience/promise"
import "reflect-metadata"
import { expect, it, onTestFinished } from "vitest"

const guarded = resilient(Guard.make(Retry.make({ delay: 1 }))) as MethodDecorator
const forbidding = UseGuards({ canActivate: () => false })

it.for<[string, Array<MethodDecorator>, number]>([
  ["above a guard", [Get(), guarded, forbidding], 403],
  ["below a guard", [Get(), forbidding, guarded], 403],
  ["above the route", [guarded, Get()], 200]
])("@resilient keeps a NestJS method's name and metadata when it is written %s", async ([, decorators, status]) => {
  let tries = 0
  class Routes {
    async secret() {
      if (++tries < 2) throw new Error("busy")
      return "secret"
    }
  }
  const { prototype } = Routes
  // What the compiler emits for decorators on a method.
  const descriptor = Reflect.decorate(
    decorators,
    prototype,
    "secret",
    Object.getOwnPropertyDescriptor(prototype, "secret")
  )
  Object.defineProperty(prototype, "secret", descriptor)
  Controller()(Routes)
  class App {}
  Module({ controllers: [Routes] })(App)
  const app = await NestFactory.create(App, { logger: false })
  onTestFinished(() => app.close())
  await app.listen(0, "127.0.0.1")
  expect([(await fetch(await app.getUrl())).status, descriptor.value.name]).toEqual([status, "secret"])
})

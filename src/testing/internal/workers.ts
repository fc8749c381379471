/** Two ways in which the modelled dependency gets through its work. */
import { Heap, type Timed } from "../../algorithms/heap.ts"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import type { VirtualTime } from "./virtualTime.ts"

export interface Job {
  /** Read once, when the work begins. */
  millis(): number
  onDone(): void
}

export interface Workers {
  /** Running or waiting. */
  readonly jobs: number
  add(job: Job): void
  resize(workers: number): void
}

interface Waiting extends Linked<Waiting> {
  readonly job: Job
}

/** A worker does one job at a time, and the others wait in order. */
export class QueueingWorkers implements Workers {
  jobs = 0
  private readonly time: VirtualTime
  private readonly queue = new LinkedList<Waiting>()
  private workers: number
  private busy = 0

  constructor(time: VirtualTime, workers: number) {
    this.time = time
    this.workers = workers
  }

  add(job: Job): void {
    this.jobs++
    this.queue.append({ job, previous: undefined, next: undefined })
    this.work()
  }

  resize(workers: number): void {
    this.workers = workers
    this.work()
  }

  private work(): void {
    while (this.queue.first !== undefined && this.busy < this.workers) {
      const { job } = this.queue.first
      this.queue.remove(this.queue.first)
      this.busy++
      this.time.after(job.millis(), () => {
        this.busy--
        this.jobs--
        this.work()
        job.onDone()
      })
    }
  }
}

/** All jobs run at once and share the workers. Each job beyond their number wastes some of the throughput. */
export class ThrashingWorkers implements Workers {
  jobs = 0
  private readonly time: VirtualTime
  private readonly halfAt: number
  /** By the `progress` at which each is done. */
  private readonly running = new Heap<Timed & { readonly job: Job }>()
  private workers: number
  /** The milliseconds of work that a job would have received, had it been there from the start. */
  private progress = 0
  private progressAt = 0
  private plans = 0

  constructor(time: VirtualTime, workers: number, halfAt: number) {
    this.time = time
    this.workers = workers
    this.halfAt = halfAt
  }

  add(job: Job): void {
    this.catchUp()
    this.jobs++
    this.running.add({ job, at: this.progress + job.millis(), position: -1 })
    this.plan()
  }

  resize(workers: number): void {
    this.catchUp()
    this.workers = workers
    this.plan()
  }

  private get speed(): number {
    const { halfAt, jobs, workers } = this
    return jobs <= workers ? 1 : workers / jobs / (1 + (jobs - workers) / Math.max(1, halfAt - workers))
  }

  private catchUp(): void {
    this.progress += (this.time.now - this.progressAt) * this.speed
    this.progressAt = this.time.now
  }

  private plan(): void {
    const [plan, next] = [++this.plans, this.running.first]
    if (next === undefined || this.speed === 0) return
    this.time.after((next.at - this.progress) / this.speed, () => {
      if (plan !== this.plans) return
      this.catchUp()
      this.running.remove(next)
      this.jobs--
      this.plan()
      next.job.onDone()
    })
  }
}

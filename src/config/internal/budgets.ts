/** The budgets that a configuration declares by name. */
import { type Account, BudgetTypeId } from "../../strategies/budget/store.ts"

/** One object for as long as its name is declared, so that every strategy that holds it sees new options at once. */
export class SharedBudget implements Account {
  readonly [BudgetTypeId]: Account = this
  /** Tells it from an earlier budget of its name, which a key that has long been idle may still hold. */
  readonly serial: number
  private account: Account

  constructor(account: Account, serial: number) {
    this.serial = serial
    this.account = account
  }

  get options(): Account["options"] {
    return this.account.options
  }

  deposit(time: number): void {
    this.account.deposit(time)
  }

  withdraw(time: number): boolean {
    return this.account.withdraw(time)
  }

  available(time: number): number {
    return this.account.available(time)
  }

  /** Its counts belong to all who share it, so the reload of one of them changes nothing. */
  inherit(): void {}

  /** Takes the options of `fresh`, and keeps what is spent. */
  retune(fresh: Account): void {
    fresh.inherit(this.account)
    this.account = fresh
  }
}

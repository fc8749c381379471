/** It is no strategy, so a configuration declares it apart. */
export { budgetSchema } from "./options.ts"

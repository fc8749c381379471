/** It takes other strategies and not only options, so a configuration builds it by itself. */
export { keyedSchema } from "./options.ts"

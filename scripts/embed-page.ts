/**
 * Turns the status page's script and style into two strings, as the first step of `npm run build`. So a user's bundler
 * needs no loader, no minifier can break them, and no runtime has to read a file.
 */
import { writeFileSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { buildSync } from "esbuild"

const pathOf = (file: string): string => fileURLToPath(new URL(`../src/admin/${file}`, import.meta.url))

const embedded = (name: string, file: string): string => {
  const { outputFiles, warnings } = buildSync({ entryPoints: [pathOf(file)], bundle: true, minify: true, write: false })
  if (warnings.length > 0) throw new Error(`${file} draws warnings`)
  return `export const ${name}: string = ${JSON.stringify(outputFiles[0]!.text)}\n`
}

writeFileSync(
  pathOf("internal/embedded.ts"),
  `// Written by scripts/embed-page.ts from ../page.\n${embedded("script", "page/script.ts")}${embedded("style", "page/style.css")}`
)

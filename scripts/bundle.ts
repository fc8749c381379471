/** Bundles a program for browsers, against the built package. */
import { fileURLToPath } from "node:url"
import { build } from "esbuild"

const root = fileURLToPath(new URL("..", import.meta.url))

export const bundle = async (contents: string): Promise<{ code: string; modules: Array<string> }> => {
  const { metafile, outputFiles } = await build({
    stdin: { contents, resolveDir: root },
    absWorkingDir: root,
    tsconfigRaw: {},
    bundle: true,
    minify: true,
    format: "esm",
    platform: "browser",
    metafile: true,
    write: false
  })
  const inputs = Object.entries(Object.values(metafile.outputs)[0]!.inputs)
  return {
    code: outputFiles[0]!.text,
    modules: inputs.filter(([, { bytesInOutput }]) => bytesInOutput > 0).map(([path]) => path)
  }
}

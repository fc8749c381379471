/** The page's frame. Everything in it that changes is filled in, as text, by the script in `../page`, which the build embeds. */
import { script, style } from "./embedded.ts"

const escaped = (text: string): string => text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)

export const pageOf = (title: string, nonce: string): string => `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${escaped(title)}</title>
<style nonce="${nonce}">${style}</style>
<header>
  <h1>${escaped(title)}</h1>
  <p id="summary" role="status"><span>Loading…</span></p>
  <input id="search" type="search" maxlength="2000" autocomplete="off" spellcheck="false" placeholder="Find a key or pipeline" aria-label="Find a key or pipeline">
</header>
<nav id="overview" aria-label="Pipelines"></nav>
<main>
  <div id="pipelines"></div>
  <aside><h2>Recent events</h2><ol id="events"></ol></aside>
</main>
<div id="notices" role="alert"></div>
<script nonce="${nonce}">${script}</script>
</html>`

/** The one rule of searching, for the server and the page's script. */

export const holds = (text: string, search: string): boolean => text.toLowerCase().includes(search.trim().toLowerCase())

/** Times are milliseconds, kept to the microsecond. Two that are closer than this are the same instant. */
export const instant = 1e-3

/** Seeded and quick by default. VARVE_PROPERTY_RUNS and VARVE_PROPERTY_SEED make a longer or another search. */
export function propertySettings(quickRuns: number): { numRuns: number; seed: number } {
  return {
    numRuns: Number(process.env.VARVE_PROPERTY_RUNS ?? quickRuns),
    seed: Number(process.env.VARVE_PROPERTY_SEED ?? 1),
  }
}

/** A longer search takes as long as it takes. */
export const PROPERTY_TIMEOUT = process.env.VARVE_PROPERTY_RUNS === undefined ? undefined : 0

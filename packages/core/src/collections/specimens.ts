const specimens: object[] = []

/**
 * Keeps one instance of a short-lived class for good. V8 drops a hidden class with its last instance, and with it all
 * the optimised code that used it, so without this each full collection would send the reducer back to the interpreter.
 */
export function keepSpecimen(instance: object): void {
  specimens.push(instance)
}

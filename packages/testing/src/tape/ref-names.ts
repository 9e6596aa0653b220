import { ANONYMOUS_TOKEN, ref } from '../../../core/src/actions/handles.js'

/** Numbers the anonymous refs of a run as they appear, so that `Book~k3x9…-1f` is `Book~1` in every run. */
export class RefNames {
  readonly #numbers = new Map<string, number>()
  /** Only this process's own token, which no text of a user's holds by chance. */
  readonly #token = new RegExp(ANONYMOUS_TOKEN.exec(ref('Any'))![0].replace(/-.*/, '-[0-9a-z]+'), 'g')

  /** A copy as JSON would give it. */
  rename<T>(value: T): T {
    const text = JSON.stringify(value).replace(this.#token, (token) => {
      if (!this.#numbers.has(token)) this.#numbers.set(token, this.#numbers.size + 1)
      return `~${this.#numbers.get(token)}`
    })
    return JSON.parse(text) as T
  }
}

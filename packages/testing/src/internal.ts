// What the other packages may use beside the public entry, as `#testing`. It is no part of the API.
export { readRecording } from './format/file.js'
export { layOut } from './format/layout.js'
export { CONTROL_CALLS, type Recording, type Step, titleOf } from './format/steps.js'
export { netWritesOf } from './net-writes.js'
export { type Frame, rerun } from './rerun.js'

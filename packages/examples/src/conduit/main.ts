// The RealWorld blog API, "Conduit". Varve's part is in schema.ts, views.ts, users.ts, articles.ts and comments.ts.
import { randomBytes } from 'node:crypto'
import { createAdaptorServer } from '@hono/node-server'
import { serve } from '../serve.js'
import { createApp } from './app.js'
import { schema } from './schema.js'

// With no secret of yours, tokens last only as long as the process.
const secret = process.env['CONDUIT_SECRET'] || randomBytes(32).toString('hex')

await serve({
  script: 'conduit',
  path: '/api',
  schema,
  createServer: (db) => createAdaptorServer({ fetch: createApp(db, secret).fetch }),
})

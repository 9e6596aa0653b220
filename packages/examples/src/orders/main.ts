// An order service over HTTP. Varve's part is in schema.ts, rules.ts and service.ts.
import { serve } from '../serve.js'
import { schema } from './schema.js'
import { createOrderServer } from './server.js'

await serve({ script: 'orders', path: '/orders', schema, createServer: createOrderServer })

// Runs http-cache-tests, server and client, and prints every test with its result as JSON.
// Usage: node cache_suite.mjs NODE_MODULES ORIGIN_PORT PROXY_URL
import { writeSync } from 'node:fs'
import { createRequire } from 'node:module'
import net from 'node:net'

const [modules, port, base] = process.argv.slice(2)
const load = (path) => import(`${modules}/http-cache-tests/${path}`)

// Its server would bind every interface.
const listen = net.Server.prototype.listen
net.Server.prototype.listen = function (port) {
  return listen.call(this, Number(port), '127.0.0.1')
}
Object.assign(process.env, { npm_config_protocol: 'http', npm_config_port: port, npm_config_pidfile: '/dev/null' })
console.log = console.error
await load('server/server.mjs')

const groups = (await load('tests/index.mjs')).default
const { runTests, getResults } = await load('client/runner.mjs')
const fetch = createRequire(`${modules}/http-cache-tests/`)('node-fetch')
// This fetch would wait for ever on a body that breaks off.
await runTests(groups, (url, init) => fetch(url, { ...init, timeout: 9000 }), false, base)
const results = getResults()
const tests = groups.flatMap((group) => group.tests).filter((test) => test.id in results)
const report = tests.map((test) => [test.id, { kind: test.kind ?? 'required', needs: test.depends_on ?? [], result: results[test.id] }])
writeSync(1, JSON.stringify(Object.fromEntries(report)))
process.exit()

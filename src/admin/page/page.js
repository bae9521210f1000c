// The status page. Whatever the node reports is added as text, never as markup.
import { Chart } from './chart.js'

const $ = (id) => document.getElementById(id)

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties)
  made.append(...children.flat().filter((child) => child != null))
  return made
}

const muted = (text) => element('span', { className: 'muted' }, text)
const code = (text) => element('code', {}, text)
const pair = (left, right) => element('div', { className: 'pair' }, element('span', {}, left), muted(right))
const bar = (value, max) => element('progress', { value, max: max || 1 })
const count = (number) => Math.round(number).toLocaleString('en')
const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`
const percent = (share) => `${(100 * share).toFixed(share < 1 ? 1 : 0)}%`
const hitRatio = ({ hits, misses }) => (hits + misses > 0 ? hits / (hits + misses) : null)

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10))
  return `${+(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

function span(seconds) {
  const [unit, name] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([unit]) => seconds >= 2 * unit) ?? [1, 's']
  return `${Math.floor(seconds / unit)} ${name}`
}

// A heading that begins with > is of a column of numbers.
function table(headings, rows) {
  const cell = (name) => (content, n) => element(name, { className: headings[n].startsWith('>') ? 'number' : '' }, content)
  const head = element('tr', {}, headings.map((heading) => heading.replace('>', '')).map(cell('th')))
  return element('table', {}, head, rows.map((row) => element('tr', {}, row.map(cell('td')))))
}

function fill(id, children, whenEmpty) {
  $(id).replaceChildren(...(children.length ? children : [muted(whenEmpty)]))
}

async function api(path, body) {
  const token = sessionStorage.getItem('token')
  const headers = token ? { authorization: `Bearer ${token}` } : {}
  const response = await fetch(`api/${path}`, { method: body ? 'POST' : 'GET', headers, body: JSON.stringify(body) })
  const answer = await response.json()
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status })
  return answer
}

const charts = {
  requests: new Chart($('requests').querySelector('svg'), (rate) => `${count(rate)}/s`),
  ratio: new Chart($('ratio').querySelector('svg'), percent, 1),
  saved: new Chart($('saved').querySelector('svg'), (rate) => `${size(rate)}/s`),
}

function showTraffic(status, before) {
  const { traffic } = status
  const seconds = before?.node === status.node ? status.uptimeSeconds - before.uptimeSeconds : 0
  const rate = (name) => (seconds > 0 ? (traffic[name] - before.traffic[name]) / seconds : 0)
  const ratio = hitRatio(traffic)
  const cards = {
    requests: [`${count(rate('requests'))}/s`, `${count(traffic.requests)} in all, ${count(traffic.errors)} failed`, rate('requests')],
    ratio: [
      ratio === null ? '–' : percent(ratio),
      ratio === null ? 'No requests yet' : `${count(traffic.hits)} from the cache, ${count(traffic.misses)} not`,
      hitRatio({ hits: rate('hits'), misses: rate('misses') }) ?? ratio ?? 0,
    ],
    saved: [size(traffic.savedBytes), `of ${size(traffic.servedBytes)} served`, rate('savedBytes')],
  }
  for (const [id, [figure, detail, sample]] of Object.entries(cards)) {
    $(id).querySelector('.figure').textContent = figure
    $(id).querySelector('.muted').textContent = detail
    if (seconds > 0) charts[id].add(sample)
  }
}

function showWork({ memory, disk, fills, fillCount, replication }) {
  const tier = ([name, { bytes, capacity, objects }]) => [
    pair([name, muted(`  ${several(objects, 'object')}`)], capacity ? `${size(bytes)} of ${size(capacity)}` : 'off'),
    bar(bytes, capacity),
  ]
  fill('tiers', [['Memory', memory], ['Disk', disk]].flatMap(tier))
  const running = fills.flatMap(({ key, received, expected, readers }) => [
    pair(code(key), `${size(received)}, ${several(readers, 'client')}`),
    bar(expected ? received : 0, expected),
  ])
  if (fillCount > fills.length) running.push(muted(`and ${count(fillCount - fills.length)} more`))
  fill('fills', running, 'Nothing is being fetched.')
  const queues = replication.flatMap(({ bucket, target, backlog, lagSeconds, error }) => [
    pair(`${bucket} → ${target === 'backing' ? 'backing bucket' : 'destination'}`, backlog ? `${count(backlog)} queued, ${span(lagSeconds)} behind` : 'up to date'),
    element('p', { className: 'error' }, error),
  ])
  fill('queues', queues, 'No bucket is replicated or backed.')
}

function showRules({ buckets }) {
  const origin = ({ url, role, up, latencySeconds }) => {
    const state = !up ? 'left out' : latencySeconds === null ? 'not asked yet' : `${(1000 * latencySeconds).toFixed(1)} ms`
    return element('div', { className: up ? 'origin up' : 'origin' }, code(url), muted(`  ${role}, ${state}`))
  }
  const rows = buckets.flatMap(({ name, backing, rules, ruleCount, documents }) => {
    const owner = buckets.length > 1 ? muted(`${name} / `) : null
    const source = documents.mirrorBackToSource === 'api' ? ', set by the API' : ''
    const listed = rules.map(({ id, prefix, mode, origins, traffic }) => [
      [owner, id, muted(`  ${mode}${source}`)],
      prefix ? code(prefix) : muted('every key'),
      origins.map(origin),
      count(traffic.requests),
      hitRatio(traffic) === null ? '–' : percent(hitRatio(traffic)),
    ])
    if (backing) listed.unshift([[owner, 'backing bucket'], muted('every key'), origin(backing), '', ''])
    if (ruleCount > rules.length) listed.push([muted(`and ${count(ruleCount - rules.length)} more`), '', '', '', ''])
    return listed
  })
  fill('rules', rows.length ? [table(['Rule', 'Prefix', 'Origins', '>Requests', '>Hits'], rows)] : [], 'There are no rules.')
}

let latest

async function refresh() {
  const status = await api('status')
  const first = $('dashboard').hidden
  $('dashboard').hidden = false
  $('about').textContent = `${status.version} · up ${span(status.uptimeSeconds)} · ${several(status.connections, 'connection')}`
  for (const show of [showTraffic, showWork, showRules]) show(status, latest)
  latest = status
  const names = status.buckets.map((bucket) => bucket.name)
  if (names.join() !== [...$('bucket').options].map((option) => option.value).join()) {
    $('bucket').replaceChildren(...names.map((name) => new Option(name)))
  }
  $('bucket').hidden = names.length < 2
  if (first) search()
  return status.draining ? 'draining' : 'live'
}

async function poll() {
  const state = await refresh().catch((error) => error)
  const locked = state.status === 401
  $('state').textContent = locked ? 'locked' : state instanceof Error ? 'unreachable' : state
  $('state').classList.toggle('up', state === 'live')
  $('trouble').hidden = locked || !(state instanceof Error)
  $('trouble').textContent = state.status ? state.message : 'The node does not answer. Trying again…'
  $('login').hidden = !locked
  if (locked) {
    $('dashboard').hidden = true
    $('login-error').textContent = sessionStorage.getItem('token') ? 'That token is wrong.' : ''
  } else {
    setTimeout(poll, 1000)
  }
}

const complain = (error) => $('notice').replaceChildren(element('span', { className: 'error' }, error.message))
let searches = 0

async function search(after = '') {
  const [bucket, prefix, turn] = [$('bucket').value, $('prefix').value, ++searches]
  const page = await api(`objects?${new URLSearchParams({ bucket, prefix, after, limit: 25 })}`).catch(complain)
  if (!page || turn !== searches) return
  const row = ({ key, size: bytes, held, status, modified, uploaded, entries }) => {
    const kind = uploaded ? 'upload' : held < bytes ? `${size(held)} held` : status === 200 ? 'copy' : `a ${status}`
    const button = element('button', { className: 'danger', onclick: () => purge({ bucket, key }) }, 'Purge')
    const time = modified.slice(0, 16).replace('T', ' ')
    return [code(key || '/'), muted(entries > 1 ? `${kind}, ${entries} variants` : kind), size(bytes), muted(time), uploaded ? '' : button]
  }
  const empty = prefix ? 'No key begins with that.' : 'The cache is empty. Objects appear here as clients ask for them.'
  fill('objects', page.objects.length ? [table(['Key', 'Kind', '>Size', '>Modified (UTC)', '>'], page.objects.map(row))] : [], empty)
  Object.assign($('more'), { hidden: !page.next, onclick: () => search(page.next) })
  const question = prefix ? `Purge every copy whose key begins with “${prefix}”?` : `Purge every copy in ${bucket}?`
  Object.assign($('purge-all'), { disabled: !page.objects.length, onclick: () => confirm(question) && purge({ bucket, prefix }) })
}

async function purge(request) {
  const answer = await api('purge', request).catch(complain)
  if (answer) $('notice').textContent = `Purged ${several(answer.purged, 'object')}.`
  await search()
}

async function explain() {
  const report = await api(`explain?${new URLSearchParams({ url: $('url').value })}`).catch((error) => ({ result: error.message }))
  const lines = [
    ['Result', report.result],
    ['Bucket', report.bucket],
    ['Key', report.key && code(report.key)],
    ['Rule', report.rule && `${report.rule} (${report.mode})`],
    ['Backing', report.backing && code(report.backing)],
    ...(report.origins ?? []).map(({ role, url }) => [role === 'master' ? 'Master' : 'Slave', code(url)]),
    ...(report.headers ?? []).map(({ name, value, reason }) => ['Header', [code(`${name}: ${value}`), muted(`  ${reason}`)]]),
    ['Lifetime', report.lifetime?.found],
  ]
  const terms = lines.filter(([, value]) => value).flatMap(([term, value]) => [element('dt', {}, term), element('dd', {}, value)])
  $('explanation').replaceChildren(element('dl', {}, terms))
}

function login() {
  sessionStorage.setItem('token', $('token').value.trim().replace(/[^ -~]/g, '?'))
  $('login').hidden = true
  poll()
}

for (const [id, act] of Object.entries({ login, explain, search })) {
  $(id).onsubmit = (event) => {
    event.preventDefault()
    act()
  }
}
$('prefix').oninput = $('bucket').onchange = () => {
  $('notice').textContent = ''
  search()
}
poll()

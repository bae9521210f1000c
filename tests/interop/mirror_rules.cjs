// Sets, gets and deletes mirror rules with Huawei's SDK, and prints what it saw as JSON.
// Usage: node mirror_rules.cjs NODE_MODULES SERVER ID SECRET RULES
const dns = require('node:dns')
const http = require('node:http')

const [modules, server, id, secret, rules] = process.argv.slice(2)
// Not every resolver knows that names under localhost are loopback.
const lookup = dns.lookup
dns.lookup = (_name, ...rest) => lookup('127.0.0.1', ...rest)
const schemes = new Set()
const request = http.request
http.request = (options, ...rest) => {
  if (options.path.includes('mirrorBackToSource')) schemes.add(options.headers.Authorization.split(' ')[0])
  return request(options, ...rest)
}

const ObsClient = require(`${modules}/esdk-obs-nodejs`)
const obs = new ObsClient({ access_key_id: id, secret_access_key: secret, server })

async function main() {
  await new Promise(setImmediate)
  const Bucket = 'bkt'
  const answers = [
    await obs.setBucketMirrorBackToSource({ Bucket, Rules: rules }),
    await obs.setBucketMirrorBackToSource({ Bucket, Rules: rules }),
    await obs.getBucketMirrorBackToSource({ Bucket }),
    await obs.getObject({ Bucket, Key: 'a b+c.txt' }),
    await obs.setBucketMirrorBackToSource({ Bucket, Rules: '{"rules": []}' }),
    await obs.deleteBucketMirrorBackToSource({ Bucket }),
    await obs.getBucketMirrorBackToSource({ Bucket }),
  ]
  const statuses = answers.map((answer) => answer.CommonMsg.Status)
  const [stored, content] = [answers[2].InterfaceResult.Rules, String(answers[3].InterfaceResult.Content)]
  console.log(JSON.stringify({ statuses, stored, content, schemes: [...schemes] }))
  process.exit()
}

main()

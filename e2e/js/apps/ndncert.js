// An NDNCERT certificate authority behind the origin, and a requester at each node.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { produce } from "@ndn/endpoint";
import { Certificate, generateSigningKey } from "@ndn/keychain";
import { CaProfile, ClientPinChallenge, requestCertificate, retrieveCaProfile, Server, ServerPinChallenge } from "@ndn/ndncert";
import { FwHint, Name } from "@ndn/packet";
import { DataArray } from "@ndn/repo-api";
import { commandsAmong, Host, listedKey, patience } from "./host.js";

// The CA takes this many milliseconds to store a certificate. By then it has closed the request, so it
// refuses a second copy of the last command at once, and that refusal overtakes the answer.
const timeToStore = 1000;

async function startCA(socket, prefix, key) {
  const host = await Host.connect(socket);
  const [privateKey, publicKey] = await listedKey(prefix, key);
  const cert = await Certificate.selfSign({ privateKey, publicKey });
  const profile = await CaProfile.build({ prefix, info: "a slow CA", probeKeys: [], maxValidityPeriod: 86_400_000, cert, signer: privateKey });

  // The CA registers only <prefix>/CA, so an Interest for an issued certificate needs that name as its hint.
  const hint = prefix.append("CA");
  const issued = new DataArray();
  host.fw.nodeNames.push(hint);
  for (const subjects of [prefix, "/people"]) {
    produce(subjects, (interest) => issued.find(interest), { fw: host.fw, announcement: false });
  }
  const repo = {
    async insert(data) {
      await sleep(timeToStore);
      await issued.insert(data);
    },
  };

  // This map stands for the letter or call by which a requester learns its PIN.
  const pins = new Map();
  const challenge = new ServerPinChallenge();
  challenge.addEventListener("newpin", ({ requestId, pin }) => pins.set(requestId.join(), pin));

  const pOpts = { fw: host.fw, concurrency: 16 };
  Server.create({ pOpts, repo, repoFwHint: new FwHint(hint), profile, signer: privateKey, challenges: [challenge] });
  await host.registered();
  return { host, prefix, publicKey, pins, certName: await cert.data.computeFullName() };
}

// Gets a certificate for a subject and returns the names of the commands that were sent for it.
async function request(socket, ca, subject) {
  const host = await Host.connect(socket);
  // Each Interest is sent once, so a second copy at the CA can only be a node's.
  const cOpts = { fw: host.fw, retx: 0, modifyInterest: { lifetime: patience } };
  const profile = await retrieveCaProfile({ cOpts, caPrefix: ca.prefix, caCertFullName: ca.certName });

  const [privateKey, publicKey] = await generateSigningKey(subject);
  const challenge = new ClientPinChallenge(async ({ requestId }) => ca.pins.get(requestId.join()));
  const cert = await requestCertificate({ cOpts, profile, privateKey, publicKey, challenges: [challenge] });
  await ca.publicKey.verify(cert.data);
  assert.ok(Buffer.from(cert.publicKeySpki).equals(publicKey.spki), `${cert.name} is for another key`);
  return commandsAmong(host.sent, ca.prefix);
}

export async function requestCertificates({ prefix, origin, nodes, key }) {
  const ca = await startCA(origin, new Name(prefix), key);
  // No origin has /people, so only the hint leads to a certificate of that name.
  const requests = nodes.flatMap((socket, i) => [request(socket, ca, `${prefix}/user${i}`), request(socket, ca, `/people/user${i}`)]);
  const sent = (await Promise.all(requests)).flat();

  const received = commandsAmong(ca.host.received, ca.prefix);
  assert.equal(sent.length, 3 * requests.length, "a request is one NEW and two CHALLENGE commands");
  assert.equal(received.length, sent.length, `${sent.length} commands were sent, and the CA got ${received.length}`);
}

// A producer behind the origin, and at each node a consumer that knows only the trust anchor.
//
// The anchor certifies a site, the site a department, and the department the producer. The directory
// lists the producer's key alone, which has signed none of the three certificates.
import assert from "node:assert/strict";
import { consume, produce } from "@ndn/endpoint";
import { Certificate, CertNaming, createVerifier, generateSigningKey } from "@ndn/keychain";
import { Data, Interest, Name, ValidityPeriod } from "@ndn/packet";
import { DataArray } from "@ndn/repo-api";
import { Host, listedKey } from "./host.js";

function certify(publicKey, issuerPrivateKey) {
  return Certificate.issue({ publicKey, issuerPrivateKey, issuerId: CertNaming.ISSUER_DEFAULT, validity: ValidityPeriod.daysFromNow(1) });
}

async function page(name, signer) {
  const data = new Data(name, Data.FreshnessPeriod(10_000), Buffer.from("a page"));
  await signer.sign(data);
  return data;
}

// Serves a page and a forged page under the prefix, with the certificates, and returns the anchor's key.
async function startProducer(socket, prefix, key) {
  const [anchorSigner, anchor] = await generateSigningKey(prefix);
  const [siteSigner, site] = await generateSigningKey(`${prefix}/site`);
  const [departmentSigner, department] = await generateSigningKey(`${prefix}/site/sales`);
  const [producerSigner, producer] = await listedKey(`${prefix}/site/sales/shop`, key);
  const [forger] = await generateSigningKey(producer.name);

  // A key locator may name a key or a certificate, and the chain has both kinds.
  const siteCert = await certify(site, anchorSigner);
  const departmentCert = await certify(department, siteSigner.withKeyLocator(siteCert.name));
  const producerCert = await certify(producer, departmentSigner);

  const store = new DataArray();
  await store.insert(siteCert.data, departmentCert.data, producerCert.data);
  await store.insert(await page(`${prefix}/page`, producerSigner), await page(`${prefix}/forged`, forger));
  const host = await Host.connect(socket);
  produce(prefix, (interest) => store.find(interest), { fw: host.fw });
  await host.registered();
  return anchor;
}

// Verifies a packet by fetching certificates up to the anchor, and returns how many that took.
async function validate(data, anchor, cOpts) {
  const locator = data.sigInfo.keyLocator.name;
  if (anchor.name.isPrefixOf(locator)) {
    await anchor.verify(data);
    return 0;
  }
  const flags = CertNaming.isCertName(locator) ? [] : [Interest.CanBePrefix, Interest.MustBeFresh];
  const cert = Certificate.fromData(await consume(new Interest(locator, ...flags), cOpts));
  const verifier = await createVerifier(cert);
  await verifier.verify(data);
  return 1 + await validate(cert.data, anchor, cOpts);
}

export async function validatePages({ prefix, origin, nodes, key, keyIsListed }) {
  const anchor = await startProducer(origin, prefix, key);
  const hosts = await Promise.all(nodes.map((socket) => Host.connect(socket)));
  for (const { fw } of hosts) {
    const cOpts = { fw, retx: 2 };
    const data = await consume(new Name(`${prefix}/page`), cOpts);
    assert.equal(await validate(data, anchor, cOpts), 3, "the chain has three certificates");
  }

  // The chain would also have come through nodes that check nothing.
  const forged = await consume(new Interest(`${prefix}/forged`, Interest.Lifetime(3000)), { fw: hosts[0].fw }).catch(() => undefined);
  if (keyIsListed) {
    assert.ok(!forged, "the forged page was delivered");
  } else {
    assert.ok(forged, "the forged page was withheld, though no key is listed");
  }
}

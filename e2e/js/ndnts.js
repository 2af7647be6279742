// An NDNts application for the tests: node ndnts.js produce|consume URI PREFIX FILE
import { readFile, writeFile } from "node:fs/promises";
import { Version } from "@ndn/naming-convention2";
import { enableNfdPrefixReg } from "@ndn/nfdmgmt";
import { TcpTransport, UnixTransport } from "@ndn/node-transport";
import { Name } from "@ndn/packet";
import { Metadata, retrieveMetadata, serveMetadata } from "@ndn/rdr";
import { BufferChunkSource, fetch, serve } from "@ndn/segmented-object";
import { WsTransport } from "@ndn/ws-transport";

const [role, uri, prefix, file] = process.argv.slice(2);
const { protocol, hostname, port, pathname } = new URL(uri);
const connect = {
  "unix:": () => UnixTransport.createFace({ l3: { local: true } }, pathname),
  "tcp:": () => TcpTransport.createFace({ l3: { local: true } }, hostname, Number(port)),
  "ws:": () => WsTransport.createFace({ l3: { local: true } }, uri),
};
const face = await connect[protocol]();

if (role === "produce") {
  enableNfdPrefixReg(face);
  const versioned = new Name(prefix).append(Version, 1);
  serve(versioned, new BufferChunkSource(await readFile(file), { chunkSize: 4000 }), { pOpts: { announcement: new Name(prefix) } });
  serveMetadata(new Metadata(versioned), { prefix, pOpts: { announcement: false } });
} else {
  const { name } = await retrieveMetadata(prefix, { retx: 3 });
  await writeFile(file, await fetch(name));
  process.exit(0);
}

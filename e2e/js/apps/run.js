// Runs NDNts applications for TestNDNtsApplications: node run.js CASES.json
//
// The file lists cases, which all run at once. Standard output gets one JSON object, which gives for the
// name of each case why it failed, or "" if it passed. With TRACE set to a prefix, standard error gets
// the applications' packets under that prefix.
import { readFile } from "node:fs/promises";
import { requestCertificates } from "./ndncert.js";
import { chat } from "./svs.js";
import { validatePages } from "./trust.js";

const applications = { svs: chat, ndncert: requestCertificates, trust: validatePages };
const cases = JSON.parse(await readFile(process.argv[2], "utf8"));

const failures = {};
await Promise.all(cases.map(async (settings) => {
  try {
    await applications[settings.application](settings);
    failures[settings.name] = "";
  } catch (error) {
    failures[settings.name] = String(error);
  }
}));
process.stdout.write(JSON.stringify(failures), () => process.exit(0));

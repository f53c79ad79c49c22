// Builds dist as ES modules, and dist/cjs for programs that load their framework with require.

import { execFileSync } from "node:child_process";
import { cpSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

const tsc = (...flags) =>
  execFileSync(
    process.execPath,
    [
      createRequire(import.meta.url).resolve("typescript/bin/tsc"),
      "-p",
      "tsconfig.build.json",
      ...flags,
    ],
    { stdio: "inherit" },
  );

rmSync("dist", { recursive: true, force: true });
tsc();
const types = readdirSync("dist", { recursive: true }).filter((name) => name.endsWith(".d.ts"));
tsc(
  ...["--outDir", "dist/cjs", "--module", "commonjs", "--moduleResolution", "node10"],
  ...["--verbatimModuleSyntax", "false", "--declaration", "false", "--noCheck", "--noResolve"],
  ...["--isolatedModules", "--types", "null"],
);
for (const name of types) cpSync(`dist/${name}`, `dist/cjs/${name}`);
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');

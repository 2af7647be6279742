// Package sitetest has only tests. They put a web server behind real nodes in the test's process, and check
// what its owner and its visitors can see: which requests arrive, and who gets which bytes.
//
// The tests do not sleep. A reply is made stale by its Age header, and a web server is held at a gate until
// the client has seen what it must.
package sitetest

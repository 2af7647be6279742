// Package httpcache holds the rules of a shared HTTP cache (RFC 9111, RFC 5861 and RFC 9213), and a table of
// stored replies that applies them. Bodies are kept elsewhere.
//
// Decide alone says whether a reply may be shared, for how long, and with which requests. A Manifest is
// what is stored of it. Table.Resolve answers a request from the table or by one fetch that a crowd shares.
package httpcache

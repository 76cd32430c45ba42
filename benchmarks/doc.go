// Package benchmarks measures Mazzaroth through its public API, each part beside
// a peer or a floor in the same run. It is a module of its own, so that users of
// the library do not depend on the peers.
package benchmarks

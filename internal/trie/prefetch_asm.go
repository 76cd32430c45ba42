//go:build (amd64 || arm64) && !purego

package trie

// prefetch starts to bring a word into the cache. Unlike a load, it does not wait.
//
//go:noescape
func prefetch(word *uint32)

// prefetchNode is prefetch for both cache lines of a node.
//
//go:noescape
func prefetchNode(n *node)

//go:build !(amd64 || arm64) || purego

package trie

func prefetch(*uint32) {}

func prefetchNode(*node) {}

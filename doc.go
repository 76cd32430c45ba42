// Package mazzaroth is proof-of-work blockDAG consensus with a state root.
package mazzaroth

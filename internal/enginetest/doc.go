// Package enginetest holds the tests of whole engines. They use the public API, and
// internal/records where they look at a store.
package enginetest

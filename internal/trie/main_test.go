package trie

import (
	"testing"

	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

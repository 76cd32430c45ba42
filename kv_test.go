package mazzaroth_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

// A chain on which each key has one vote.
func ExampleKVRules() {
	rules := mazzaroth.KVRules[mazzaroth.Signed]{
		Check: func(c *mazzaroth.KVCheck, tx []byte) (mazzaroth.Signed, error) {
			return c.Open("vote 1", tx)
		},
		Execute: func(s *mazzaroth.KVState, vote mazzaroth.Signed) error {
			voter := "voted/" + vote.Signer.String()
			if s.Get(voter) != nil {
				return errors.New("this key has voted")
			}
			s.Set(voter, []byte{1})
			return s.Add("votes/"+string(vote.Message), 1)
		},
	}
	engine := must(mazzaroth.New(mazzaroth.Config{NewStateMachine: rules.NewMachine}))

	alice, bob := mazzaroth.NewKey(), mazzaroth.NewKey()
	vote := func(key mazzaroth.Key, choice string) []byte {
		return must(must(key.Sign(engine.Network(), "vote 1", []byte(choice))).MarshalBinary())
	}
	block := must(engine.Template(alice.Address(), vote(alice, "tea"), vote(bob, "tea"), vote(bob, "coffee")))
	if err := mazzaroth.Mine(context.Background(), block); err != nil {
		log.Fatal(err)
	}
	must(engine.Submit(block))

	for _, key := range []string{"votes/tea", "votes/coffee"} {
		proof := must(engine.ProveValue(block.Hash(), key))
		fmt.Printf("%s %v\n", key, must(proof.Verify(block.Header.StateRoot, key)))
	}
	// Output:
	// votes/tea [0 0 0 0 0 0 0 2]
	// votes/coffee []
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func TestTheGuideShowsTheKVExample(t *testing.T) {
	_, snippet, _ := strings.Cut(string(testenv.Read(t, "docs", "keyvalue.md")), "```go\n")
	snippet, _, _ = strings.Cut(snippet, "```")
	require.Contains(t, snippet, "KVRules")
	require.Contains(t, strings.Join(strings.Fields(string(testenv.Read(t, "kv_test.go"))), " "), strings.Join(strings.Fields(snippet), " "))
}

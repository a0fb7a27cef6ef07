//! Many clients of one agent at once.

use std::time::Duration;

use packmule_agent::{Client, api::Attributes};
use packmule_env::random;

use super::{HOME, World, simulate, team};

const MIB: usize = 1 << 20;

#[test]
fn stalled_clients_hold_up_no_other_and_go_on_where_they_were() {
    let play = async |world: World| {
        let (([ana, ..], _agents), client) = (team(&world).await, Client::new(HOME));
        let work = async {
            let mut content = vec![0; 5 * MIB];
            random::fill(&mut content);
            let begin = async |path: &str, bytes: &[u8]| {
                let mut file = client.create(path, Attributes::default()).await.unwrap();
                for block in bytes.chunks(100_000) {
                    file.write(block.to_vec().into()).await.unwrap();
                }
                file
            };
            let read = async |path: &str| {
                let (mut file, mut all) = (client.read(path, ..).await.unwrap(), Vec::new());
                while let Some(bytes) = file.next().await.unwrap() {
                    all.extend(bytes);
                }
                all
            };
            begin("/first", &content).await.finish().await.unwrap();

            let (began, mut uploads, mut downloads) = (world.elapsed(), Vec::new(), Vec::new());
            for path in ["/a", "/b", "/c", "/d"] {
                uploads.push((path, begin(path, &content[..2 * MIB]).await));
            }
            for _ in 0..50 {
                downloads.push(client.read("/first", ..).await.unwrap());
            }
            begin("/second", &content).await.finish().await.unwrap();
            assert!(read("/second").await == content);
            assert!(world.elapsed() - began < Duration::from_secs(2));

            for (path, mut file) in uploads {
                file.write(content[2 * MIB..].to_vec().into()).await.unwrap();
                file.finish().await.unwrap();
                assert!(read(path).await == content);
            }
            // It was cut into the same chunks as a file that never paused.
            let digest = async |path| client.stat(path).await.unwrap().entry.digest;
            assert_eq!(digest("/a").await, digest("/first").await);
            assert!(client.stat("/a").await.unwrap().packs > 1);
            assert!(downloads[0].next().await.unwrap().is_some());
        };
        ana.run(work).await.unwrap();
        assert!(world.take_findings().is_empty());
    };
    simulate(1, play).unwrap();
}

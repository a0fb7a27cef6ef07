//! Stores a note through a running agent, lists its folder, reads it back and deletes it.
//!
//! ```text
//! cargo run --example notebook -- HOME
//! ```

use std::{error::Error, fs, time::Duration};

use packmule_agent::Client;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let home = std::env::args_os().nth(1).ok_or("name the home folder of a running agent")?;
    let (client, scratch) = (Client::new(home), tempfile::tempdir()?);
    let (note, copy) = (scratch.path().join("note"), scratch.path().join("copy"));
    fs::write(&note, "The river is too high to cross.\n")?;

    client.mkdir("notebook", None).await?;
    let stored = client.put(&note, "notebook/example.txt").await?;
    let stat = client.wait_until_safe(&stored.path, Duration::from_secs(2)).await?;
    println!(
        "{} is {:?}, and survives the loss of {} devices",
        stored.path, stat.state, stat.tolerates
    );

    let mut listing = client.ls("notebook").await?;
    while let Some(entry) = listing.next().await? {
        println!("{:>8} {}", entry.size, entry.path);
    }

    client.get(&stored.path, &copy).await?;
    print!("{}", fs::read_to_string(&copy)?);
    client.rm(&stored.path).await?;
    Ok(())
}
